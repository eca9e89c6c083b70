"""The residuals as the run sees them: a cost, and its model by Gauss and Newton."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxls._core import batching, vectors
from jaxls._core.scalars import select
from jaxls._core.vectors import PyTree, Vector
from jaxls._least_squares import jacobian
from jaxls._least_squares.losses import LOSSES
from jaxls._linalg import qr
from jaxls._methods.box import Box
from jaxls._minimize.run import Evaluated
from jaxls._objective.forward import in_forward_mode
from jaxls._objective.objective import Evaluation, Objective

T = TypeVar("T")
_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Residuals:
    """A traced function of the parameters, with its mask and its loss."""

    fun: Callable[[PyTree], tuple[PyTree, PyTree]]
    mask: PyTree
    f_scale: Array
    loss: str = dataclasses.field(metadata=_STATIC)
    modes: tuple[str, ...] = dataclasses.field(metadata=_STATIC)  # The best is first.
    is_dense: bool = dataclasses.field(metadata=_STATIC)
    eps: float = dataclasses.field(metadata=_STATIC)

    def __call__(self, params: PyTree) -> tuple[PyTree, PyTree]:
        """The residuals, with 0 for those that are masked, and the auxiliary data."""
        residuals, aux = self.fun(params)
        return vectors.masked(residuals, self.mask), aux

    def cost(self) -> Objective:
        """The objective, whose derivatives are those of the fit."""
        fun = Partial(Residuals.differentiably, self, Partial(_cost))
        if self.mask is not None and self.is_dense and self.modes[1:] == ("reverse",):
            return _ByColumns(fun)
        return Objective(fun)

    def differentiably(self, fun: Callable[..., T], *inputs: Any) -> T:
        """`fun(self, *inputs)`, in a form that reverse mode too can differentiate."""
        if "reverse" in self.modes:
            return fun(self, *inputs)
        return in_forward_mode(lambda given: fun(*given), (self, *inputs))

    def value(self, r: Vector) -> Array:
        if self.loss == "linear":
            return vectors.dot(r, r) / 2
        rho = LOSSES[self.loss].value
        terms = jax.tree.map(lambda r: rho((r / self.f_scale) ** 2), r)
        return vectors.total(terms) * (self.f_scale**2 / 2)

    def weights(self, r: Vector) -> Vector:
        """ρ′ for each residual."""
        slope = LOSSES[self.loss].slope
        return jax.tree.map(lambda r: slope((r / self.f_scale) ** 2), r)

    def linearize(self, params: PyTree, box: Box | None) -> Evaluated:
        """An evaluation, with the factor of the weighted Jacobian if there is one."""
        if not self.is_dense:
            return Evaluated(params, *self.cost().evaluate(params))
        r, grad, factor, aux = self.factorized(params, box, self.loss != "linear")
        x = vectors.from_params(params)
        grad, factor = jax.tree.map(
            lambda a: a.astype(vectors.dtype(x)), (grad, factor)
        )
        grad = jax.tree.map(
            jnp.conj, vectors.to_params(vectors.unravel(grad, x), params)
        )
        return Evaluated(params, self.value(r), grad, aux, factor)

    def factorized(
        self, params: PyTree, box: Box | None, is_weighted: bool
    ) -> tuple[Vector, Array, qr.Factor, PyTree]:
        """The residuals r, Jᵀ·W·r, the factor of √W·J, and the auxiliary data."""
        fun, x = self._real(params), vectors.from_params(params)
        differentiate = (
            jacobian.forward if self.modes[0] == "forward" else jacobian.reverse
        )
        r, columns, aux = differentiate(fun, x)

        def reduced(columns: Vector) -> tuple[Array, qr.Factor]:
            pull = r
            if is_weighted:
                roots = jax.tree.map(jnp.sqrt, self.weights(r))
                columns = jax.tree.map(lambda c, w: c * w[None], columns, roots)
                pull = vectors.multiply(roots, r)
            root = qr.factor(columns)
            norms = jnp.sqrt(jnp.sum(jax.lax.stop_gradient(root) ** 2, axis=0))
            return vectors.dots(columns, pull), qr.Factor(root, norms)

        def clip(x: Vector) -> Vector:
            point = vectors.to_params(x, params)
            return vectors.from_params(point if box is None else box.clip(point))

        def tamed(given: tuple[Array, Vector]) -> tuple[Vector, Array]:
            """A column with differences for its entries that are 0·∞, and in range."""
            index, column = given

            def mended(column: Vector) -> Vector:
                slopes = jacobian.by_differences(fun, x, r, index, clip, self.eps)
                return jax.tree.map(
                    lambda c, d: select(jnp.isfinite(c), c, d), column, slopes
                )

            has_gaps = is_odd & ~vectors.all_finite(column, like=grad[0])
            column = batching.where_any(has_gaps, mended, column)
            top = jax.lax.stop_gradient(vectors.largest(column))
            top = select(top > 0, top, 1)
            return jax.tree.map(lambda leaf: leaf / top, column), top

        def with_care(_: Any) -> tuple[Array, qr.Factor]:
            places = jnp.arange(len(grad), dtype=jnp.int32)
            whole, tops = jax.lax.map(tamed, (places, columns))
            pull, (root, norms) = reduced(whole)
            return pull * tops, qr.Factor(root * tops[None, :], norms * tops)

        grad, factor = reduced(columns)
        least = float(jnp.finfo(grad.dtype).tiny) ** 0.5 / self.eps**0.5
        is_usual = jnp.isfinite(grad + factor.norms) & (factor.norms > least)
        is_odd = ~jnp.all(is_usual) & jnp.isfinite(self.value(r))
        return r, *batching.where_any(is_odd, with_care, (grad, factor)), aux

    def gauss_newton(self, params: PyTree) -> jacobian.Products:
        """Jᵀ·W·J, with no matrix."""
        fun, x = self._real(params), vectors.from_params(params)
        return jacobian.products(fun, x, self.weights, "forward" in self.modes)

    def _real(self, like: PyTree) -> jacobian.Function:
        """The function from a vector of parameters to one of residuals."""

        def fun(x: Vector) -> tuple[Vector, PyTree]:
            residuals, aux = self(vectors.to_params(x, like))
            return vectors.from_params(residuals), aux

        return fun


def _cost(residuals: Residuals, params: PyTree) -> tuple[Array, PyTree]:
    r, aux = residuals(params)
    return residuals.value(vectors.from_params(r)), aux


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _ByColumns(Objective):
    """Its gradient is by forward mode, as a masked NaN would spoil a backward pass."""

    def evaluate(self, params: PyTree) -> Evaluation:
        x = vectors.from_params(params)
        value, slopes, aux = jacobian.forward(
            lambda x: self(vectors.to_params(x, params)), x
        )
        grad = vectors.unravel(slopes.astype(vectors.dtype(x)), x)
        return Evaluation(
            value, jax.tree.map(jnp.conj, vectors.to_params(grad, params)), aux
        )
