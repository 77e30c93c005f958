"""Moves put together: sweeps, the built-in samplers, and the public updates."""
