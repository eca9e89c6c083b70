"""The names by which pickles and exports find their classes. Programs need none.

A stored class gives a public module as its own, so that it can move. That module is
`jaxls`, or this one for the private parts of a state. Pickles from the first release
name private modules instead, and importing jaxls makes those names work again.
"""

import sys
import types

import jax

from jaxls import _optax
from jaxls._driver.result import LineSearchResult, Trace
from jaxls._linalg import hessian
from jaxls._linalg.hessian import cholesky, eigenvalues, ldl
from jaxls._methods.conjugate_gradient import CGMemory
from jaxls._methods.fallback import FallbackMemory
from jaxls._methods.inexact import Preconditioner
from jaxls._methods.lbfgs import Memory
from jaxls._methods.models import DenseMemory, LimitedMemory
from jaxls._methods.step import MethodState
from jaxls._methods.trust_region import RegionMemory
from jaxls._minimize import minimize, result
from jaxls._minimize.result import (
    DetailedResult,
    FitResult,
    History,
    MinimizeResult,
    MinimizeStatus,
)
from jaxls._minimize.state import (
    Convergence,
    Internals,
    Measures,
    MinimizerState,
    Termination,
)
from jaxls._optax import lbfgs, state, transform
from jaxls._optax.minibatch import ScaleByMinibatchSearchState
from jaxls._optax.state import LBFGSState, LineSearchInfo, ScaleByLineSearchState
from jaxls._searches import initial_step
from jaxls._searches.initial_step import LastSearch
from jaxls._searches.minibatch import Gauge
from jaxls._searches.status import Status

_PUBLIC = (
    FitResult,
    History,
    LBFGSState,
    LineSearchInfo,
    LineSearchResult,
    MinimizeResult,
    MinimizerState,
    MinimizeStatus,
    ScaleByLineSearchState,
    ScaleByMinibatchSearchState,
    Status,
    Trace,
)
_PRIVATE = (
    CGMemory,
    Convergence,
    DenseMemory,
    DetailedResult,
    FallbackMemory,
    Gauge,
    Internals,
    LastSearch,
    LimitedMemory,
    Measures,
    Memory,
    MethodState,
    Preconditioner,
    RegionMemory,
    Termination,
)
_EXPORTED_AS = {
    LBFGSState: "lbfgs.LBFGSState",
    MethodState: "lbfgs.Course",
    Memory: "lbfgs.Memory",
}
_course = types.ModuleType("jaxls._methods.course")
vars(_course).update(Course=MethodState)
_MOVED = {
    "_adapter": _optax,
    "_adapter.initial_step": initial_step,
    "_adapter.state": state,
    "_adapter.transform": transform,
    "_methods.course": _course,
    "_methods.hessian": hessian,
    "_methods.hessian.cholesky": cholesky,
    "_methods.hessian.eigenvalues": eigenvalues,
    "_methods.hessian.ldl": ldl,
    "_methods.minimize": minimize,
    "_methods.optimizer": lbfgs,
    "_methods.result": result,
}

for _class in (*_PUBLIC, *_PRIVATE):
    _class.__module__ = "jaxls" if _class in _PUBLIC else __name__
    if issubclass(_class, tuple):
        _name = _EXPORTED_AS.get(_class, _class.__name__)
        jax.export.register_namedtuple_serialization(
            _class, serialized_name=f"jaxls.{_name}"
        )
jax.export.register_pytree_node_serialization(
    FitResult,
    serialized_name="jaxls.FitResult",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: (),
    # An export from before the class grew has fewer children.
    from_children=lambda _, children: FitResult(
        **dict(zip(FitResult.__annotations__, children, strict=False))
    ),
)
for _path, _module in _MOVED.items():
    sys.modules[f"jaxls.{_path}"] = _module
