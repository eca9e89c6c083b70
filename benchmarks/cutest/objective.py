"""The one door through which every solver reaches a problem, and is counted."""

import jax
import jax.numpy as jnp
import numpy as np

from .problems import Problem


class CountedObjective:
    """Evaluates the current problem on the host, and counts what really runs.

    JAX solvers reach it by a callback. So all solvers run the same machine code for a
    problem, and a solver is compiled once for each size, not once for each problem.
    Second derivatives come from the dense Hessian, and are not counted.
    """

    def __init__(self):
        self.fun = jax.custom_jvp(lambda x: self._callback(x)[0])
        self.fun.defjvp(self._jvp)
        self._value_and_grad = jax.custom_jvp(self._callback)
        self._value_and_grad.defjvp(self._second_jvp)

    def start(self, problem: Problem) -> None:
        self.problem = problem
        self.num_evals = 0
        self._last_hessian: tuple[bytes, np.ndarray] | None = None

    def value_and_grad(self, x):
        self.num_evals += 1
        return self.problem.value_and_grad(np.asarray(x, self.problem.x0.dtype))

    def hessian(self, x: np.ndarray) -> np.ndarray:
        """Keeps the last Hessian, since a solver may ask once for each product."""
        x = np.asarray(x, self.problem.x0.dtype)
        if self._last_hessian is None or self._last_hessian[0] != x.tobytes():
            self._last_hessian = x.tobytes(), self.problem.hessian(x)
        return self._last_hessian[1].copy()

    def _callback(self, x):
        shapes = (
            jax.ShapeDtypeStruct((), x.dtype),
            jax.ShapeDtypeStruct(x.shape, x.dtype),
        )
        return jax.pure_callback(self.value_and_grad, shapes, x)

    def _jvp(self, primals, tangents):
        value, grad = self._value_and_grad(*primals)
        return value, jnp.vdot(grad, *tangents)

    def _second_jvp(self, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        (x,), (tangent,) = primals, tangents
        value, grad = self._value_and_grad(x)
        shape = jax.ShapeDtypeStruct(2 * x.shape, x.dtype)
        hessian = jax.pure_callback(self.hessian, shape, x)
        return (value, grad), (jnp.vdot(grad, tangent), hessian @ tangent)
