"""Ways to make a symmetric matrix positive definite, for Newton's method."""
