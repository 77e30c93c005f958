"""The moves, one to a file, and the samplers that are lists of them."""
