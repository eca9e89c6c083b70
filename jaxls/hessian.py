"""Five ways to replace a symmetric matrix by a positive definite one near it.

Where the Hessian H is indefinite, Newton's step may point uphill. With any function
here, `modification(H).solve(-grad)` points downhill, and it is still Newton's step
where H is safely positive definite, however badly scaled.

| Function | Changes | Work |
|---|---|---|
| `clip_eigenvalues` | the low eigenvalues | an eigendecomposition |
| `shift_eigenvalues` | all eigenvalues alike | an eigendecomposition |
| `shifted_cholesky` | all eigenvalues alike | a Cholesky factorization a trial shift |
| `modified_cholesky` | the diagonal | one elimination |
| `modified_ldl` | the low pivots | one elimination, with a search for pivots |

All work under `jit` and `vmap`, and use the symmetric part (H + Hᵀ)/2. The result has
the precision of H and at least float32; integers become JAX's default float. If an
entry of H is not finite, the result is NaN. Derivatives work in both modes, except
that the two eigenvalue methods have none where eigenvalues repeat.

Examples:
    >>> import jax.numpy as jnp
    >>> from jaxls import hessian
    >>> H, grad = jnp.array([[4.0, 0.0], [0.0, -1.0]]), jnp.array([2.0, 3.0])
    >>> print(grad @ jnp.linalg.solve(H, -grad))  # The slope of Newton's step.
    8.0
    >>> print(grad @ hessian.modified_cholesky(H).solve(-grad))
    -10.0
"""

from jaxls._linalg.hessian.cholesky import modified_cholesky, shifted_cholesky
from jaxls._linalg.hessian.eigenvalues import clip_eigenvalues, shift_eigenvalues
from jaxls._linalg.hessian.factorization import Factorization
from jaxls._linalg.hessian.ldl import modified_ldl

__all__ = [
    "Factorization",
    "clip_eigenvalues",
    "modified_cholesky",
    "modified_ldl",
    "shift_eigenvalues",
    "shifted_cholesky",
]
