"""What can be learnt from a run."""
