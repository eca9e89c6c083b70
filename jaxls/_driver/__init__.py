"""Floor 3: one search along one line, and its derivatives."""
