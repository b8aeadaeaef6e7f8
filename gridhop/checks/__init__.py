"""`gridhop check`: tries each part of an installation, and says what to fix."""
