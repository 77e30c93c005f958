"""The calls that take a table."""
