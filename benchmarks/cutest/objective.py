"""The one door through which every solver reaches a problem, and is counted."""

import jax
import jax.numpy as jnp
import numpy as np

from .problems import Problem


class CountedObjective:
    """Evaluates the current problem on the host, and counts what really runs.

    JAX solvers reach it by a callback. So all solvers run the same machine code for a
    problem, and a solver is compiled once for each size, not once for each problem.
    """

    def __init__(self):
        self.fun = jax.custom_jvp(lambda x: self._callback(x)[0])
        self.fun.defjvp(self._jvp)

    def start(self, problem: Problem) -> None:
        self.problem = problem
        self.num_evals = 0

    def value_and_grad(self, x):
        self.num_evals += 1
        return self.problem.value_and_grad(np.asarray(x, self.problem.x0.dtype))

    def _callback(self, x):
        shapes = (
            jax.ShapeDtypeStruct((), x.dtype),
            jax.ShapeDtypeStruct(x.shape, x.dtype),
        )
        return jax.pure_callback(self.value_and_grad, shapes, x)

    def _jvp(self, primals, tangents):
        value, grad = self._callback(*primals)
        return value, jnp.vdot(grad, *tangents)
