"""X as an operator: one file for each way of storing it."""
