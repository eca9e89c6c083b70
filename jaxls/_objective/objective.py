"""The objective as the loops see it: a pytree that gives values and derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxls._core import debugging, packing, vectors
from jaxls._core.vectors import PyTree, Vector
from jaxls._objective import second_order
from jaxls._objective.forward import in_forward_mode
from jaxls._objective.passes import Passes, pulled_back, repeating, saving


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

    def passes(self, like: PyTree, has_backward: bool) -> Passes:
        """The two passes apart, for a loop that wants the gradient of its last turn."""
        if not has_backward:
            return repeating(self, like)._replace(backward=lambda *_: None)
        has_own_gradient = type(self).evaluate is not Objective.evaluate
        # Under `shard_map`, a loop would change the types of what is saved.
        is_mapped = bool(jax.sharding.get_abstract_mesh().manual_axes)
        if has_own_gradient or is_mapped or debugging.jit_is_disabled():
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
        x = vectors.from_params(params)

        def gradient(x: Vector) -> Vector:
            return self.gradient(x, params)

        # Looking at the program would show the objective abstract values.
        if not debugging.jit_is_disabled():
            if not second_order.calls_custom_vjp(
                self, params
            ) or not second_order.calls_custom_vjp(gradient, x):
                return jax.linearize(gradient, x)[1]
            if not second_order.has_reverse_mode(gradient, x):
                plain = functools.partial(second_order.without_rules, gradient)
                return jax.linearize(plain, x)[1]
        return jax.tree_util.Partial(_only_result, jax.vjp(gradient, x)[1])

    def differentiable_gradient(self, x: Vector, like: PyTree) -> Vector:
        """`gradient`, with derivatives by x and by the data that reverse mode can take.

        Where it can take none itself, forward mode builds their whole matrix.
        """
        if (
            debugging.jit_is_disabled()
            or not second_order.calls_custom_vjp(self, like)
            or second_order.has_reverse_mode(lambda x: self.gradient(x, like), x)
        ):
            return self.gradient(x, like)

        def plain(given: tuple[Objective, Vector, PyTree]) -> Vector:
            return second_order.without_rules(
                lambda given: Objective.gradient(*given), given
            )

        return in_forward_mode(plain, (self, x, like))


def _at_unpacked(fun: Callable[[PyTree], Any], params: PyTree) -> Any:
    return fun(packing.unpacked(params))


def _only_result(pull_back: Callable[[Vector], tuple[Vector]], v: Vector) -> Vector:
    return pull_back(v)[0]
