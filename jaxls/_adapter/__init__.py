"""Layer 3: the optax adapter. It runs the driver as a link of a chain."""
