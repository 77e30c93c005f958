"""Reading a table or a formula once, into X and a map of its columns, in NumPy."""
