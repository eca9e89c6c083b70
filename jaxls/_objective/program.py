"""A copy of a jaxpr that can be compared, and that holds none of the user's objects.

A `Program` is both the key under which compiled code is stored and all that this code
is compiled from. So two objectives share code only if they compute the same.

Arrays, numbers and host callbacks are taken out of it, and passed to each call. A
derivative rule is traced and copied as any other code is, whoever wrote it.
"""

import dataclasses
import enum
import functools
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.tree_util import Partial

from jaxls._core.autodiff import partition_floats
from jaxls._objective import control
from jaxls._objective.control import OpaqueError, opened
from jaxls._objective.tracing import is_concrete

# XLA turns these powers into products and roots, if it can see the exponent.
SIMPLE_EXPONENTS = (-1.0, -0.5, 0.5, 1.0, 2.0, 3.0)
CALLBACKS = ("pure_callback", "io_callback", "debug_callback")
_PLAIN = (int, str, bytes, type(None), enum.Enum, np.dtype, type, frozenset)
_MESHES = (jax.sharding.Mesh, jax.sharding.AbstractMesh)


@dataclasses.dataclass(frozen=True)
class _Keyed:
    """A value that is compared by its key."""

    key: Any
    value: Any = dataclasses.field(compare=False)


class _Equation(NamedTuple):
    primitive: Any
    params: _Keyed
    context: Any
    operands: tuple[Any, ...]  # Each is a place in the environment, or a fixed number.
    bodies: tuple[tuple[int, "Program"], ...]  # Each with the place of its first value.


@dataclasses.dataclass(frozen=True)
class Program:
    """Inputs and results have places 0, 1, … in the environment; values −1, −2, …."""

    size: int  # The number of values.
    equations: tuple[_Equation, ...]
    outputs: tuple[Any, ...]

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.equations, self.outputs))

    def run(self, values: Sequence[Any], *inputs: Any) -> list[Any]:
        """Binds each equation."""
        env = list(inputs)

        def read(operand: Any) -> Any:
            if isinstance(operand, _Keyed):
                return operand.value
            return env[operand] if operand >= 0 else values[~operand]

        for primitive, params, context, operands, bodies in self.equations:
            arguments, settings = [read(x) for x in operands], params.value
            if primitive.name in CALLBACKS:
                settings = settings | {"callback": read(settings["callback"])}
            with context.manager:
                if bodies:
                    code = [Partial(p.run, values[i : i + p.size]) for i, p in bodies]
                    env += control.rebuild(primitive.name, code, arguments, settings)
                else:
                    env += control.bind(primitive, arguments, settings)
        return [read(x) for x in self.outputs]


# JAX returns the same jaxpr for each call of a jitted function, so read it only once.
_JITTED: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


class Reader:
    """Copies one jaxpr, or raises `OpaqueError` if no program is equivalent.

    The copy can be differentiated `order` times. With `None` it is final: it has no
    rules at all. If the reader `lifts`, the numbers in the jaxpr become values.
    """

    def __init__(self, order: int | None, lifts: bool = True) -> None:
        self.order, self.lifts = order, lifts
        self.values: list[Any] = []
        self.places: dict[Any, int] = {}

    def read(self, jaxpr: Any, constants: Sequence[Any]) -> tuple[Program, list[Any]]:
        """The program and its values. The first variables hold the constants."""
        variables = [*jaxpr.constvars, *jaxpr.invars]
        for variable, constant in zip(variables, constants, strict=False):
            self.places[variable] = self._lift(constant)
        results = [v for eqn in jaxpr.eqns for v in eqn.outvars]
        self.places |= {
            v: i for i, v in enumerate(variables[len(constants) :] + results)
        }
        equations = tuple(map(self._equation, jaxpr.eqns))
        outputs = tuple(map(self._operand, jaxpr.outvars))
        return Program(len(self.values), equations, outputs), self.values

    def _lift(self, value: Any) -> int:
        if isinstance(value, jax.Ref):
            raise OpaqueError
        self.values.append(value)
        return -len(self.values)

    def _operand(self, atom: Any, is_exponent: bool = False) -> Any:
        if not isinstance(atom, Literal):
            return self.places[atom]
        if np.ndim(atom.val) or isinstance(atom.val, jax.Array):
            return self._lift(atom.val)
        number = np.array(atom.val, getattr(atom.aval, "dtype", None))
        is_simple = is_exponent and number.item() in SIMPLE_EXPONENTS
        if self.lifts and _can_be_passed(number.dtype) and not is_simple:
            return self._lift(number)
        return _Keyed((atom.aval, number.tobytes()), atom.val)

    def _equation(self, eqn: Any) -> _Equation:
        name, params, order = eqn.primitive.name, eqn.params, self.order
        operands = tuple(
            self._operand(x, (name, i) == ("pow", 1)) for i, x in enumerate(eqn.invars)
        )
        jaxprs: Sequence[Any] = ()
        bodies = []
        if (known := control.parts(eqn, is_final=order is None)) is not None:
            params, jaxprs = known
        elif name == "custom_jvp_call" and self.lifts and not params["symbolic_zeros"]:
            params, jaxprs = {"has_rule": True}, [params["call_jaxpr"]]
            bodies = [self._body(_rule(eqn), order - 1)] if order else []
        elif name in CALLBACKS and order is None:
            params = params | {"callback": self._lift(params["callback"])}
        elif name == "reduce":  # Its jaxpr says all that the Python function did.
            params = params | {"computation": None}
        bodies += [self._body(jaxpr, order) for jaxpr in jaxprs]
        keyed = _Keyed(_key(params, order), params)
        return _Equation(eqn.primitive, keyed, eqn.ctx, operands, tuple(bodies))

    def _body(self, closed: Any, order: int | None) -> tuple[int, Program]:
        known, settings = _JITTED.setdefault(closed, {}), (order, self.lifts)
        program, values = known.get(settings) or Reader(*settings).read(
            opened(closed), getattr(closed, "consts", ())
        )
        if not any(map(callable, values)):  # It may refer to the jaxpr, and so keep it.
            known[settings] = program, values
        self.values += values
        return len(self.values) - len(values), program


def _rule(eqn: Any) -> Any:
    """The jaxpr of a `custom_jvp`'s rule, from its operands and their tangents."""

    def jvp(arguments: list[Any], tangents: list[Any]) -> Any:
        x, at = partition_floats(arguments)
        return jax.jvp(
            lambda x: control.bind(eqn.primitive, at(x), eqn.params), (x,), (tangents,)
        )

    types = [x.aval for x in eqn.invars]
    try:
        with eqn.ctx.manager:
            closed = jax.make_jaxpr(jvp)(types, partition_floats(types)[0])
    except Exception as error:  # A run may never need this derivative.
        raise OpaqueError from error
    if not is_concrete(closed.consts):
        raise OpaqueError
    return closed


def _key(value: Any, order: int | None) -> Any:
    """A key for a setting of an equation, if that is data or one of JAX's own types."""
    if isinstance(value, _PLAIN):
        return type(value), value
    if isinstance(value, float | complex | np.generic | np.ndarray):
        array = np.asarray(value)
        return type(value), array.dtype, array.shape, array.tobytes()
    if isinstance(value, _MESHES) or hasattr(value, "random_bits"):
        return value
    if isinstance(value, tuple | list):
        return tuple(_key(x, order) for x in value)
    if isinstance(value, dict):
        return tuple((name, _key(x, order)) for name, x in value.items())
    if isinstance(value, Jaxpr | ClosedJaxpr):
        # It is bound as it is, so it may hold no data, and no rule that is used.
        constants = getattr(value, "consts", ())
        program, values = Reader(order, lifts=False).read(opened(value), constants)
        if not values:
            return program, tuple(x.aval for x in opened(value).invars)
    elif type(value).__module__.partition(".")[0] in ("jax", "jaxlib"):
        # Newer versions make primitives of some of `jax.numpy`, such as `searchsorted`.
        if ".numpy." in type(value).__module__ and hasattr(value, "params"):
            return value, _key(value.params, order)
        is_code = callable(value) or hasattr(value, "call_wrapped")
        if not is_code and type(value).__hash__ is not None:
            return value
    raise OpaqueError


def _can_be_passed(dtype: np.dtype) -> bool:
    """Whether this is a type of number that `jit` does not narrow in an argument."""
    is_number = jnp.issubdtype(dtype, jnp.number)
    return is_number and dtype == jax.dtypes.canonicalize_dtype(dtype)
