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
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# XLA turns these powers into products and roots, if it can see the exponent.
SIMPLE_EXPONENTS = (-1.0, -0.5, 0.5, 1.0, 2.0, 3.0)
CALLBACKS = ("pure_callback", "io_callback", "debug_callback")
RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2")

_JAX_FUNCTIONS = re.compile(
    re.escape(str(Path(jax.__file__).parent))
    + r".*[/\\](nn|numpy|scipy|lax)[/\\]\w+\.py"
)
_PLAIN = (int, str, bytes, type(None), enum.Enum, np.dtype, type)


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
    bodies: tuple[
        tuple[int, int, "Program"], ...
    ]  # With their first value and callback.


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
                    rebuild = _HIGHER_ORDER.get(primitive.name, _call)
                    env += rebuild([body(*b) for b in bodies], arguments, **settings)
                else:
                    out = primitive.bind(
                        *arguments, **primitive.get_bind_params(settings)
                    )
                    env += out if primitive.multiple_results else [out]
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
        if lifts and jnp.issubdtype(number.dtype, jnp.number):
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
        name, params, bodies = eqn.primitive.name, eqn.params, []
        if name == "jit" and not _has_shardings(params):
            params, bodies = {}, [params["jaxpr"]]
        elif name == "cond" and params.get("branches_platforms") is None:
            params, bodies = {}, params["branches"]
        elif name == "while":
            bodies = [params["cond_jaxpr"], params["body_jaxpr"]]
            params = {"sizes": (params["cond_nconsts"], params["body_nconsts"])}
        elif name == "scan":
            sizes = _scan_sizes(params)
            bodies = [params["jaxpr"]]
            params = {k: params[k] for k in ("length", "reverse", "unroll")} | {
                "sizes": sizes
            }
        elif name == "closed_call" or (name in RULES and self.is_final):
            bodies = [
                next(params[k] for k in ("call_jaxpr", "call", "jaxpr") if k in params)
            ]
            params = {"is_fenced": True} if params.get("differentiated") else {}
        elif name in CALLBACKS and self.is_final:
            self.callbacks.append(params["callback"])
            params = params | {"callback": len(self.callbacks) - 1}
        elif name == "custom_jvp_call" and _is_from_jax(params["call_jaxpr"]):
            # The rule of `relu` or `logaddexp` never changes, so its name is its key.
            source = _open(params["call_jaxpr"]).debug_info.func_src_info
            return _Keyed((source, _key(params["call_jaxpr"], False)), params), ()
        return _Keyed(_key(params, self.is_final), params), bodies

    def _body(self, closed: Any) -> tuple[int, int, Program]:
        settings = self.is_final, self.lifts and not _is_from_jax(closed)
        known, constants = _JITTED.setdefault(closed, {}), getattr(closed, "consts", ())
        found = known.get(settings) or _Reader(*settings).read(_open(closed), constants)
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
    if isinstance(value, tuple | list):
        return tuple(_key(x, is_final) for x in value)
    if isinstance(value, dict):
        return tuple((name, _key(x, is_final)) for name, x in value.items())
    if isinstance(value, Jaxpr | ClosedJaxpr):
        # It is bound as it is, so it may hold no rule of the user's, and no data.
        constants = getattr(value, "consts", ())
        program, values, _ = _Reader(False, lifts=False).read(_open(value), constants)
        if not values:
            return program, tuple(x.aval for x in _open(value).invars)
    elif isinstance(value, frozenset) or _is_data_of_jax(value):
        return value
    raise OpaqueError


def _is_data_of_jax(value: Any) -> bool:
    is_from_jax = type(value).__module__.partition(".")[0] in ("jax", "jaxlib")
    is_code = callable(value) or hasattr(value, "call_wrapped")
    return is_from_jax and not is_code and type(value).__hash__ is not None


def _open(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _is_from_jax(jaxpr: Any) -> bool:
    """Whether this is the jaxpr of a mathematical function in JAX itself."""
    return bool(_JAX_FUNCTIONS.fullmatch(_open(jaxpr).debug_info.func_filename or ""))


def _has_shardings(params: dict[str, Any]) -> bool:
    shardings = (*params["in_shardings"], *params["out_shardings"])
    return any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def _exponents(jaxpr: Any) -> set[int]:
    """The literals that are simple exponents, by their `id`."""
    powers = (eqn.invars[1] for eqn in jaxpr.eqns if eqn.primitive.name == "pow")
    literals = (x for x in powers if isinstance(x, Literal) and not np.ndim(x.val))
    return {id(x) for x in literals if np.asarray(x.val).item() in SIMPLE_EXPONENTS}


def _scan_sizes(params: dict[str, Any]) -> tuple[int, int]:
    """The numbers of constants and of carried values, in either of JAX's spellings."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def _call(
    bodies: list[Any], arguments: list[Any], is_fenced: bool = False
) -> list[Any]:
    # The fence keeps XLA from undoing a `jax.checkpoint`.
    return bodies[0](
        *(jax.lax.optimization_barrier(arguments) if is_fenced else arguments)
    )


def _cond(bodies: list[Any], arguments: list[Any]) -> list[Any]:
    return jax.lax.switch(arguments[0], bodies, *arguments[1:])


def _while(
    bodies: list[Any], arguments: list[Any], sizes: tuple[int, int]
) -> list[Any]:
    for_test, for_body, carry = _split(arguments, *sizes)
    return jax.lax.while_loop(
        lambda carry: bodies[0](*for_test, *carry)[0],
        lambda carry: bodies[1](*for_body, *carry),
        carry,
    )


def _scan(
    bodies: list[Any], arguments: list[Any], sizes: tuple[int, int], **settings: Any
) -> list[Any]:
    constants, carry, xs = _split(arguments, *sizes)

    def turn(carry: list[Any], x: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = bodies[0](*constants, *carry, *x)
        return outputs[: len(carry)], outputs[len(carry) :]

    carry, ys = jax.lax.scan(turn, carry, xs, **settings)
    return carry + ys


def _split(items: list[Any], first: int, second: int) -> tuple[list[Any], ...]:
    return items[:first], items[first : first + second], items[first + second :]


_HIGHER_ORDER: dict[str, Callable[..., list[Any]]] = {
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
