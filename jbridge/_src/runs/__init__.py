"""A posed problem and its draws as plain data, and the running that turns one into the other."""
