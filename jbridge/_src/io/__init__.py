"""A run on disk, in every version of the format."""
