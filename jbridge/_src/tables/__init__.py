"""Frames, arrays, categories and scaling, in NumPy."""
