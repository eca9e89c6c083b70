"""Layer 2: the driver. It runs a search on an objective over any pytree."""
