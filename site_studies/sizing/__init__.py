"""How small a supply would do."""
