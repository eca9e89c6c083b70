"""The settings with which people debug JAX programs."""

import jax


def jit_is_disabled() -> bool:
    """Whether `jax.disable_jit()` is in force."""
    return bool(jax.config.values["jax_disable_jit"])


def checks_nans() -> bool:
    """Whether `jax_debug_nans` is on."""
    return bool(jax.config.values["jax_debug_nans"])
