"""Refusing bad input early, and saying what went wrong."""
