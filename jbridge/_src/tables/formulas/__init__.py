"""Parsing a formula, and evaluating it on fitted and new rows alike."""
