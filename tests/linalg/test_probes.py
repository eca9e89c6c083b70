"""The measurement of curvature, fed by hand."""

import jax.numpy as jnp

from jaxls._linalg.probes.dense import Dense
from jaxls._linalg.probes.site import Site


def test_a_long_retry_cannot_pass_its_own_misfit_off_as_noise():
    x, zeros = jnp.ones(2), jnp.zeros(2)
    site = Site(x, jnp.ones(()), zeros, zeros == 0, zeros, float(jnp.finfo(float).eps))
    model = Dense.start(site, zeros == 0)
    model = model.absorb(site, model.probe(site), zeros, zeros[0])
    assert model.record.tries == 1
    # Far out the gradient is wild, and no parabola joins it to the value.
    s = model.probe(site)
    model = model.absorb(site, s, 1e20 * s, zeros[0] + 1e20 * (s @ s))
    assert model.record.was_rough and model.stiffness == 0
    s = model.probe(site)
    model = model.absorb(site, s, 1e20 * s, zeros[0] + 5e19 * (s @ s))
    assert model.current == 1 and model.stiffness == 0
