"""The objective as the loops see it: a pytree that gives values and derivatives."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import debugging, vectors
from jaxls._core.vectors import PyTree, Vector
from jaxls._objective.passes import Passes, pulled_back, repeating, saving
from jaxls._objective.program import holds


class Evaluation(NamedTuple):
    value: Array
    grad: PyTree
    aux: PyTree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A function of the parameters. Its leaves are the data that the function reads."""

    fun: Callable[[PyTree], tuple[Array, PyTree]]

    def __call__(self, params: PyTree) -> tuple[Array, PyTree]:
        """The value and the auxiliary data."""
        return self.fun(params)

    def zeros(self, params: PyTree) -> tuple[Array, PyTree]:
        """Zeros with the types of the value and the auxiliary data."""
        like = (
            self(params)
            if debugging.jit_is_disabled()
            else jax.eval_shape(self, params)
        )
        return jax.tree.map(jnp.zeros_like, like)

    def evaluate(self, params: PyTree) -> Evaluation:
        """The value, the gradient and the auxiliary data."""
        value, pull_back, aux = jax.vjp(self.fun, params, has_aux=True)
        return Evaluation(value, pulled_back(pull_back, jnp.ones_like(value)), aux)

    def forward_pass(
        self, params: PyTree
    ) -> tuple[Array, PyTree, Callable[[], PyTree]]:
        """The value, the auxiliary data, and a function that gives the gradient."""
        value, pull_back, aux = jax.vjp(self.fun, params, has_aux=True)
        # A seed that waits for the value lets XLA reuse the forward pass's memory.
        seed = jnp.isfinite(value).astype(value.dtype)
        return value, aux, lambda: pulled_back(pull_back, seed)

    def passes(self, like: PyTree) -> Passes:
        """The two passes apart, for a loop that wants the gradient of its last turn."""
        has_own_gradient = type(self).evaluate is not Objective.evaluate
        # Under `shard_map`, a loop would change the types of what is saved.
        is_mapped = bool(jax.sharding.get_abstract_mesh().manual_axes)
        if has_own_gradient or is_mapped or debugging.jit_is_disabled():
            return repeating(self, like)
        return saving(self.fun, like)

    def gradient(self, x: Vector, like: PyTree) -> Vector:
        """The gradient as a vector, at a vector that stands for parameters `like`."""
        return vectors.from_grad(self.evaluate(vectors.to_params(x, like)).grad)

    def hessian(self, params: PyTree) -> Callable[[Vector], Vector]:
        """The product with the Hessian, as a pytree. All products share one pass."""
        x = vectors.from_params(params)

        def gradient(x: Vector) -> Vector:
            return self.gradient(x, params)

        if not _needs_reverse_mode(self, params):
            return jax.linearize(gradient, x)[1]
        return jax.tree_util.Partial(_only_result, jax.vjp(gradient, x)[1])


def _only_result(pull_back: Callable[[Vector], tuple[Vector]], v: Vector) -> Vector:
    return pull_back(v)[0]


def _needs_reverse_mode(objective: Objective, params: PyTree) -> bool:
    """Whether the gradient itself calls a `custom_vjp`, as that of `odeint` does."""

    def holds_custom_vjp(fun: Callable[[PyTree], Any]) -> bool:
        return holds(jax.make_jaxpr(fun)(params).jaxpr, "custom_vjp_call")

    if debugging.jit_is_disabled():  # Looking would show the objective abstract values.
        return True
    return holds_custom_vjp(lambda x: objective(x)) and holds_custom_vjp(
        lambda x: objective.evaluate(x).grad
    )
