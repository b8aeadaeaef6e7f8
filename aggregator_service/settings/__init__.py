"""The configuration's records, and the reading and writing of text, JSON and TOML files."""
