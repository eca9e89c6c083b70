"""Floor 1: arrays and pytrees."""
