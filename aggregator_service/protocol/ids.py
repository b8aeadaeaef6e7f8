"""The names that are fit for a level of a topic."""

ID_PATTERN = r"^[A-Za-z0-9_-]{1,48}\Z"
ID_RULE = "1 to 48 letters, digits, '-' or '_'"
