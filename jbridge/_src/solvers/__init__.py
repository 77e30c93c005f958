"""Ways of drawing from the Gaussian conditional of the coefficients, one to a file."""
