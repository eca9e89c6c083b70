"""Floor 4: transformations in optax's protocol."""
