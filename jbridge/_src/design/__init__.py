"""X as an operator, with one file for each way of storing it."""
