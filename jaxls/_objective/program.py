"""A copy of a jaxpr that can be compared, and that holds none of the user's objects.

A `Program` is both the key under which compiled code is stored and all that this code
is compiled from. So two objectives share code only if they compute the same.

Arrays, numbers and host callbacks are taken out of it, and passed to each call.
"""

import dataclasses
import enum
import functools
import re
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, subjaxprs

from jaxls._objective import control
from jaxls._objective.control import opened

# XLA turns these powers into products and roots, if it can see the exponent.
SIMPLE_EXPONENTS = (-1.0, -0.5, 0.5, 1.0, 2.0, 3.0)
CALLBACKS = ("pure_callback", "io_callback", "debug_callback")
RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2")

_JAX_FUNCTIONS = re.compile(
    re.escape(str(Path(jax.__file__).parent))
    + r".*[/\\](nn|numpy|scipy|lax|ops)[/\\]\w+\.py"
)
_PLAIN = (int, str, bytes, type(None), enum.Enum, np.dtype, type)
_MESHES = (jax.sharding.Mesh, jax.sharding.AbstractMesh)


class OpaqueError(Exception):
    """The jaxpr holds a Python object whose behaviour no key can vouch for."""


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
    bodies: tuple[tuple[int, int, "Program"], ...]  # First value, first callback, code.


@dataclasses.dataclass(frozen=True)
class Program:
    """Inputs and results have places 0, 1, … in the environment; values −1, −2, …."""

    num_values: int
    equations: tuple[_Equation, ...]
    outputs: tuple[Any, ...]

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.equations, self.outputs))

    def run(
        self, callback: Callable[[int], Any], values: Sequence[Any], *inputs: Any
    ) -> list[Any]:
        """Binds each equation. `callback(i)` stands for the i-th host callback."""
        env = list(inputs)

        def read(operand: Any) -> Any:
            if isinstance(operand, _Keyed):
                return operand.value
            return env[operand] if operand >= 0 else values[~operand]

        def body(first: int, offset: int, program: Program) -> Callable[..., list[Any]]:
            own = values[first : first + program.num_values]
            return lambda *x: program.run(lambda i: callback(offset + i), own, *x)

        for primitive, params, context, operands, bodies in self.equations:
            arguments, settings = [read(x) for x in operands], params.value
            if primitive.name in CALLBACKS:
                settings = settings | {"callback": callback(settings["callback"])}
            with context.manager:
                if bodies:
                    functions = [body(*b) for b in bodies]
                    name = primitive.name
                    env += control.rebuild(name, functions, arguments, settings)
                else:
                    env += control.bind(primitive, arguments, settings)
        return [read(x) for x in self.outputs]


class Description(NamedTuple):
    program: Program
    values: list[Any]
    callbacks: list[Any]


def describe(jaxpr: Any, constants: Sequence[Any], *, is_final: bool) -> Description:
    """The program of a jaxpr whose first variables hold the constants.

    If it `is_final`, it will not be differentiated, so its custom rules are dropped.

    Raises:
        OpaqueError: If no program is equivalent.
    """
    return _Reader(is_final, lifts=True).read(jaxpr, constants)


# JAX returns the same jaxpr for each call of a jitted function, so read it only once.
_JITTED: weakref.WeakKeyDictionary[Any, dict[Any, Description]] = (
    weakref.WeakKeyDictionary()
)


class _Reader:
    """Reads one jaxpr. If it `lifts`, the numbers in it become values."""

    def __init__(self, is_final: bool, lifts: bool) -> None:
        self.is_final, self.lifts = is_final, lifts
        self.values: list[Any] = []
        self.callbacks: list[Any] = []
        self.places: dict[Any, int] = {}

    def read(self, jaxpr: Any, constants: Sequence[Any]) -> Description:
        variables = [*jaxpr.constvars, *jaxpr.invars]
        for variable, constant in zip(variables, constants, strict=False):
            self.places[variable] = self._lift(constant)
        results = [v for eqn in jaxpr.eqns for v in eqn.outvars]
        self.places |= {
            v: i for i, v in enumerate(variables[len(constants) :] + results)
        }
        exponents = _exponents(jaxpr)
        equations = tuple(self._equation(eqn, exponents) for eqn in jaxpr.eqns)
        outputs = tuple(self._operand(x, self.lifts) for x in jaxpr.outvars)
        program = Program(len(self.values), equations, outputs)
        return Description(program, self.values, self.callbacks)

    def _lift(self, value: Any) -> int:
        if isinstance(value, jax.Ref):
            raise OpaqueError
        self.values.append(value)
        return -len(self.values)

    def _operand(self, atom: Any, lifts: bool) -> Any:
        if not isinstance(atom, Literal):
            return self.places[atom]
        if np.ndim(atom.val) or isinstance(atom.val, jax.Array):
            return self._lift(atom.val)
        number = np.array(atom.val, getattr(atom.aval, "dtype", None))
        if lifts and _can_be_passed(number.dtype):
            return self._lift(number)
        return _Keyed((atom.aval, number.tobytes()), atom.val)

    def _equation(self, eqn: Any, exponents: set[int]) -> _Equation:
        operands = tuple(
            self._operand(x, self.lifts and id(x) not in exponents) for x in eqn.invars
        )
        params, bodies = self._parts(eqn)
        return _Equation(
            eqn.primitive, params, eqn.ctx, operands, tuple(map(self._body, bodies))
        )

    def _parts(self, eqn: Any) -> tuple[_Keyed, Sequence[Any]]:
        """The settings that binding the equation needs, and the jaxprs to rebuild."""
        name, params = eqn.primitive.name, eqn.params
        bodies: Sequence[Any] = ()
        if (known := control.parts(eqn)) is not None:
            params, bodies = known
        elif name in RULES and self.is_final:
            bodies = [
                next(params[k] for k in ("call_jaxpr", "call", "jaxpr") if k in params)
            ]
            params = {"is_fenced": True} if params.get("differentiated") else {}
        elif name in CALLBACKS and self.is_final:
            self.callbacks.append(params["callback"])
            params = params | {"callback": len(self.callbacks) - 1}
        elif name == "reduce":  # Its jaxpr says all that the Python function did.
            params = params | {"computation": None}
        elif name == "custom_jvp_call" and _has_rule_of_jax(params):
            # The rule of `relu` or `logaddexp` never changes, so its name is its key.
            source = opened(params["call_jaxpr"]).debug_info.func_src_info
            return _Keyed((source, _key(params["call_jaxpr"], False)), params), ()
        return _Keyed(_key(params, self.is_final), params), bodies

    def _body(self, closed: Any) -> tuple[int, int, Program]:
        settings = self.is_final, self.lifts and not _is_from_jax(closed)
        known, constants = _JITTED.setdefault(closed, {}), getattr(closed, "consts", ())
        found = known.get(settings) or _Reader(*settings).read(
            opened(closed), constants
        )
        if not found.callbacks:  # One may refer to the jaxpr, and so keep it for ever.
            known[settings] = found
        program, values, callbacks = found
        body = len(self.values), len(self.callbacks), program
        self.values += values
        self.callbacks += callbacks
        return body


def _key(value: Any, is_final: bool) -> Any:
    """A key for a setting of an equation, if that is data or one of JAX's own types."""
    if isinstance(value, _PLAIN):
        return type(value), value
    if isinstance(value, float | complex | np.generic | np.ndarray):
        return (
            type(value),
            np.result_type(value),
            np.shape(value),
            np.asarray(value).tobytes(),
        )
    if isinstance(value, _MESHES) or _is_random_generator(value):
        return value
    if isinstance(value, tuple | list):
        return tuple(_key(x, is_final) for x in value)
    if isinstance(value, dict):
        return tuple((name, _key(x, is_final)) for name, x in value.items())
    if isinstance(value, Jaxpr | ClosedJaxpr):
        # It is bound as it is, so it may hold no rule of the user's, and no data.
        constants = getattr(value, "consts", ())
        program, values, _ = _Reader(False, lifts=False).read(opened(value), constants)
        if not values:
            return program, tuple(x.aval for x in opened(value).invars)
    elif isinstance(value, frozenset) or _is_data_of_jax(value):
        return value
    elif _is_operation_of_jax(value):
        return value, _key(value.params, is_final)
    raise OpaqueError


def _has_type_of_jax(value: Any) -> bool:
    return type(value).__module__.partition(".")[0] in ("jax", "jaxlib")


def _is_data_of_jax(value: Any) -> bool:
    is_code = callable(value) or hasattr(value, "call_wrapped")
    return _has_type_of_jax(value) and not is_code and type(value).__hash__ is not None


def _is_operation_of_jax(value: Any) -> bool:
    """Newer versions make objects of some of `jax.numpy`, such as `searchsorted`."""
    is_from_numpy = _has_type_of_jax(value) and ".numpy." in type(value).__module__
    return is_from_numpy and hasattr(value, "params")


def _is_random_generator(value: Any) -> bool:
    return _has_type_of_jax(value) and hasattr(value, "random_bits")


def _can_be_passed(dtype: np.dtype) -> bool:
    """Whether this is a type of number that `jit` does not narrow in an argument."""
    is_number = jnp.issubdtype(dtype, jnp.number)
    return is_number and dtype == jax.dtypes.canonicalize_dtype(dtype)


def _is_from_jax(code: Any) -> bool:
    """Whether a jaxpr or a rule is that of a mathematical function in JAX itself."""
    return bool(_JAX_FUNCTIONS.fullmatch(opened(code).debug_info.func_filename or ""))


def _has_rule_of_jax(params: dict[str, Any]) -> bool:
    """Whether a `custom_jvp` is JAX's own, and not a user's rule for its function."""
    function = opened(params["call_jaxpr"])
    if not _is_from_jax(function):
        return False
    if _is_from_jax(params["jvp_jaxpr_fun"]):
        return True
    # A rule given by `defjvps`, as that of `relu` is, does not say where it is from.
    public = getattr(jax.nn, function.debug_info.func_name, None)
    return isinstance(public, jax.custom_jvp) and not holds(function, "custom_jvp_call")


def holds(jaxpr: Jaxpr, primitive: str) -> bool:
    """Whether the primitive of this name occurs in the jaxpr, at any depth."""
    return any(eqn.primitive.name == primitive for eqn in jaxpr.eqns) or any(
        holds(inner, primitive) for inner in subjaxprs(jaxpr)
    )


def _exponents(jaxpr: Any) -> set[int]:
    """The literals that are simple exponents, by their `id`."""
    powers = (eqn.invars[1] for eqn in jaxpr.eqns if eqn.primitive.name == "pow")
    literals = (x for x in powers if isinstance(x, Literal) and not np.ndim(x.val))
    return {id(x) for x in literals if np.asarray(x.val).item() in SIMPLE_EXPONENTS}
