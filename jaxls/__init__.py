"""Differentiable line searches and minimizers for JAX."""

from jaxls import conditions, hessian, initial_step, methods, plot
from jaxls import stored as stored
from jaxls._driver.line_search import line_search, scalar_search
from jaxls._driver.result import LineSearchResult, Trace
from jaxls._least_squares.least_squares import least_squares
from jaxls._minimize.minimize import minimize
from jaxls._minimize.minimizer import Minimizer
from jaxls._minimize.result import FitResult, History, MinimizeResult, MinimizeStatus
from jaxls._minimize.state import MinimizerState
from jaxls._optax.lbfgs import lbfgs
from jaxls._optax.minibatch import (
    ScaleByMinibatchSearchState,
    scale_by_minibatch_search,
)
from jaxls._optax.state import LBFGSState, LineSearchInfo, ScaleByLineSearchState
from jaxls._optax.transform import scale_by_line_search
from jaxls._searches.backtracking import Backtracking
from jaxls._searches.base import BaseSearch
from jaxls._searches.bisection import Bisection
from jaxls._searches.cstep import CstepResult, cstep
from jaxls._searches.goldstein import Goldstein
from jaxls._searches.hager_zhang import HagerZhang
from jaxls._searches.more_thuente import MoreThuente
from jaxls._searches.point import Point
from jaxls._searches.protocol import Search, SearchState
from jaxls._searches.status import Status
from jaxls._searches.zoom import Zoom

__all__ = [
    "Backtracking",
    "BaseSearch",
    "Bisection",
    "CstepResult",
    "FitResult",
    "Goldstein",
    "HagerZhang",
    "History",
    "LBFGSState",
    "LineSearchInfo",
    "LineSearchResult",
    "MinimizeResult",
    "MinimizeStatus",
    "Minimizer",
    "MinimizerState",
    "MoreThuente",
    "Point",
    "ScaleByLineSearchState",
    "ScaleByMinibatchSearchState",
    "Search",
    "SearchState",
    "Status",
    "Trace",
    "Zoom",
    "conditions",
    "cstep",
    "hessian",
    "initial_step",
    "lbfgs",
    "least_squares",
    "line_search",
    "methods",
    "minimize",
    "plot",
    "scalar_search",
    "scale_by_line_search",
    "scale_by_minibatch_search",
]
