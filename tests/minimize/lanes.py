"""Many fits for the price of one compilation."""

import jax
import numpy as np

import jaxls


def lanes(fun, x0, *data, **options):
    """A fit for each row of the data, from one start or from a row each."""

    def fit(row):
        return jaxls.minimize(fun, row[0], args=row[1:], **options)

    x0 = np.broadcast_to(np.array(x0, float), (len(data[0]), np.shape(x0)[-1]))
    return jax.device_get(jax.jit(lambda *rows: jax.lax.map(fit, rows))(x0, *data))
