"""Floor 3: directions, and what each method learns from a step."""
