"""`gridhop check`: tests each part of an installation, and says what to fix."""
