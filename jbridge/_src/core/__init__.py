"""What a family, a prior and a move are, and what they hand to one another."""
