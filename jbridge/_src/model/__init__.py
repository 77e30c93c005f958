"""A family, a prior and a design, joined."""
