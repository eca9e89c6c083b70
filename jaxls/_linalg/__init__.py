"""Floor 2: matrices and their products."""
