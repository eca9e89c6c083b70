"""The names by which pickles find their classes. Programs need nothing from here.

A stored class gives a public module as its own, so that it can move. That module is
`jaxls`, or this one for the private parts of a state. Pickles from the first release
name private modules instead, and importing jaxls makes those names work again.
"""

import sys

from jaxls import _optax
from jaxls._driver.result import LineSearchResult, Trace
from jaxls._linalg import hessian
from jaxls._linalg.hessian import cholesky, eigenvalues, ldl
from jaxls._methods.course import Course
from jaxls._methods.lbfgs import Memory
from jaxls._minimize import minimize, result
from jaxls._minimize.result import History, MinimizeResult, MinimizeStatus
from jaxls._optax import lbfgs, state, transform
from jaxls._optax.lbfgs import LBFGSState
from jaxls._optax.state import LineSearchInfo, ScaleByLineSearchState
from jaxls._searches import initial_step
from jaxls._searches.status import Status

_PUBLIC = (
    History,
    LBFGSState,
    LineSearchInfo,
    LineSearchResult,
    MinimizeResult,
    MinimizeStatus,
    ScaleByLineSearchState,
    Status,
    Trace,
)
_PRIVATE = (Course, Memory)
_MOVED = {
    "_adapter": _optax,
    "_methods.hessian": hessian,
    "_adapter.initial_step": initial_step,
    "_adapter.state": state,
    "_adapter.transform": transform,
    "_methods.hessian.cholesky": cholesky,
    "_methods.hessian.eigenvalues": eigenvalues,
    "_methods.hessian.ldl": ldl,
    "_methods.minimize": minimize,
    "_methods.optimizer": lbfgs,
    "_methods.result": result,
}

for _class in (*_PUBLIC, *_PRIVATE):
    _class.__module__ = "jaxls" if _class in _PUBLIC else __name__
for _path, _module in _MOVED.items():
    sys.modules[f"jaxls.{_path}"] = _module
