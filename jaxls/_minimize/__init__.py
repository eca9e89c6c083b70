"""Floor 4: a whole run."""
