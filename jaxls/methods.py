"""The methods of `jaxls.minimize`, as objects with settings.

Each is an immutable pytree, brings the search and the first trial that suit it, and
takes any other search. After a failed search or an uphill direction, each drops what it
has learnt and goes on from steepest descent.

Examples:
    >>> method = jaxls.methods.ConjugateGradient(formula="hager-zhang")
    >>> bowl = lambda x: jnp.sum(jnp.cosh(x - 2))
    >>> result = jaxls.minimize(bowl, jnp.zeros(2), method)
    >>> print(result.params.round(3))
    [2. 2.]
"""

from jaxls._methods.bfgs import BFGS
from jaxls._methods.conjugate_gradient import ConjugateGradient
from jaxls._methods.lbfgs import LBFGS
from jaxls._methods.newton import Newton
from jaxls._methods.newton_cg import NewtonCG
from jaxls._methods.ssbroyden import SSBroyden
from jaxls._methods.steepest_descent import SteepestDescent
from jaxls._methods.trust_region import TrustRegion

__all__ = [
    "BFGS",
    "LBFGS",
    "ConjugateGradient",
    "Newton",
    "NewtonCG",
    "SSBroyden",
    "SteepestDescent",
    "TrustRegion",
]
