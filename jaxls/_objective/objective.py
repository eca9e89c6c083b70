"""The objective as the loops see it: a pytree that gives values and derivatives."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import debugging, packing, vectors
from jaxls._core.vectors import PyTree, Vector
from jaxls._objective.forward import in_forward_mode
from jaxls._objective.passes import Passes, pulled_back, repeating, saving
from jaxls._objective.second_order import (
    calls_custom_vjp,
    has_reverse_mode,
    without_rules,
)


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
        is_eager = debugging.jit_is_disabled()
        like = self(params) if is_eager else jax.eval_shape(self, params)
        return jax.tree.map(jnp.zeros_like, like)

    def evaluate(self, params: PyTree) -> Evaluation:
        """The value, the gradient and the auxiliary data."""
        value, pull_back, aux = jax.vjp(self.fun, params, has_aux=True)
        return Evaluation(value, pulled_back(pull_back, jnp.ones_like(value)), aux)

    def trial(self, params: PyTree) -> Evaluation:
        """The same, but with any gradient where the value is not finite."""
        if self._has_own_gradient:
            return self.evaluate(params)
        value, pull_back, aux = jax.vjp(self.fun, params, has_aux=True)
        # A seed that waits for the value lets XLA reuse the forward pass's memory.
        seed = jnp.isfinite(value).astype(value.dtype)
        return Evaluation(value, pulled_back(pull_back, seed), aux)

    @property
    def _has_own_gradient(self) -> bool:
        return type(self).evaluate is not Objective.evaluate

    def passes(self, like: PyTree, has_backward: bool) -> Passes:
        """The two passes apart, for a loop that wants the gradient of its last turn."""
        if not has_backward:
            return repeating(self, like)._replace(backward=lambda *_: None)
        # Under `shard_map`, a loop would change the types of what is saved.
        is_mapped = bool(jax.sharding.get_abstract_mesh().manual_axes)
        if self._has_own_gradient or is_mapped or debugging.jit_is_disabled():
            return repeating(self, like)
        return saving(self.fun, like)

    def packed(self) -> "Objective":
        """The objective as a function of parameters that are `packing.packed`."""
        return Objective(jax.tree_util.Partial(_at_unpacked, self.fun))

    def gradient(self, x: Vector, like: PyTree) -> Vector:
        """The gradient as a vector, at a vector that stands for parameters `like`."""
        return vectors.from_grad(self.evaluate(vectors.to_params(x, like)).grad)

    def hessian(self, params: PyTree) -> Callable[[Vector], Vector]:
        """The product with the Hessian, as a pytree. All products share one pass."""
        x, gradient = vectors.from_params(params), partial(self.gradient, like=params)
        # Looking at the program would show the objective abstract values.
        if not debugging.jit_is_disabled():
            if not (calls_custom_vjp(self, params) and calls_custom_vjp(gradient, x)):
                return jax.linearize(gradient, x)[1]
            if not has_reverse_mode(gradient, x):
                return jax.linearize(partial(without_rules, gradient), x)[1]
        return jax.tree_util.Partial(_only_result, jax.vjp(gradient, x)[1])

    def differentiable_gradient(self, x: Vector, like: PyTree) -> Vector:
        """`gradient`, with derivatives by x and by the data that reverse mode can take.

        Where it can take none itself, forward mode builds their whole matrix.
        """
        if (
            debugging.jit_is_disabled()
            or not calls_custom_vjp(self, like)
            or has_reverse_mode(partial(self.gradient, like=like), x)
        ):
            return self.gradient(x, like)
        plain = partial(without_rules, lambda given: Objective.gradient(*given))
        return in_forward_mode(plain, (self, x, like))


def _at_unpacked(fun: Callable[[PyTree], Any], params: PyTree) -> Any:
    return fun(packing.unpacked(params))


def _only_result(pull_back: Callable[[Vector], tuple[Vector]], v: Vector) -> Vector:
    return pull_back(v)[0]
