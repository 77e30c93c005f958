"""The shrinkage priors, one to a file."""
