"""Takes apart the equations that hold jaxprs, and builds them from new bodies."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
from jax.extend.core import Jaxpr, Literal
from jax.sharding import Sharding

from jaxls._core.autodiff import partition_floats
from jaxls._core.kernel import equations

Body: TypeAlias = Callable[..., list[Any]]

RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2")


class OpaqueError(Exception):
    """The jaxpr holds a Python object whose behaviour no key can vouch for."""


def parts(
    eqn: Any, is_final: bool = False
) -> tuple[dict[str, Any], Sequence[Any]] | None:
    """The settings and the jaxprs of an equation, if `rebuild` knows its kind.

    An equation that `is_final` will not be transformed, so it loses its rules.
    """
    name, params = eqn.primitive.name, eqn.params
    if name == "closed_call":
        return {}, [params["call_jaxpr"]]
    shardings = (*params.get("in_shardings", ()), *params.get("out_shardings", ()))
    if name == "jit" and not any(isinstance(x, Sharding) for x in shardings):
        return {}, [params["jaxpr"]]
    if name == "cond" and params.get("branches_platforms") is None:
        return {}, params["branches"]
    if name == "while":
        sizes = params["cond_nconsts"], params["body_nconsts"]
        test, body = params["cond_jaxpr"], params["body_jaxpr"]
        has_lanes = opened(test).outvars[0].aval.ndim > 0
        return {"sizes": sizes, "lanes": has_lanes}, [test, body]
    if name == "scan":
        settings = {key: params[key] for key in ("length", "reverse", "unroll")}
        return settings | {"sizes": _scan_sizes(params)}, [params["jaxpr"]]
    if name == "custom_linear_solve":
        product, transposed, *solves = params["jaxprs"]
        sizes, is_symmetric = params["const_lengths"], product is transposed
        bodies = solves[:1] if is_final or not transposed else solves
        settings = {"sizes": tuple(sizes), "symmetric": is_symmetric}
        return settings, bodies if is_final else [*bodies, product]
    if name in RULES and is_final:
        body = next(params[k] for k in ("call_jaxpr", "call", "jaxpr") if k in params)
        return {"is_fenced": bool(params.get("differentiated"))}, [body]
    if name == "remat2" and not (params["policy"] or params["differentiated"]):
        return {"prevent_cse": params["prevent_cse"] is not False}, [params["jaxpr"]]
    return None


def rebuild(name: str, bodies: list[Any], x: list[Any], settings: Any) -> Any:
    """The results of an equation whose jaxprs are now these functions."""
    return _BUILDERS.get(name, _call)(bodies, x, **settings)


def bind(primitive: Any, arguments: list[Any], params: dict[str, Any]) -> list[Any]:
    """The results of an equation as it is."""
    out = primitive.bind(*arguments, **primitive.get_bind_params(params))
    return out if primitive.multiple_results else [out]


def evaluate(apply: Body, closed: Any, *inputs: Any) -> list[Any]:
    """A jaxpr's outputs, where `apply(eqn, arguments)` gives each equation's."""
    jaxpr, values = opened(closed), [*getattr(closed, "consts", ()), *inputs]
    env = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else env[atom]

    for eqn in jaxpr.eqns:
        with eqn.ctx.manager:
            results = apply(eqn, [read(x) for x in eqn.invars])
        env.update(zip(eqn.outvars, results, strict=True))
    return [read(x) for x in jaxpr.outvars]


def descend(apply: Body, eqn: Any, arguments: list[Any]) -> list[Any] | None:
    """An equation's results, with `apply` used in its jaxprs, if it has known ones."""
    settings, jaxprs = parts(eqn) or ({}, ())
    bodies = [functools.partial(evaluate, apply, jaxpr) for jaxpr in jaxprs]
    return rebuild(eqn.primitive.name, bodies, arguments, settings) if bodies else None


def opened(jaxpr: Any) -> Any:
    """The jaxpr without its constants, which older versions keep in a wrapper."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def holds(jaxpr: Jaxpr, primitive: str) -> bool:
    """Whether the primitive of this name occurs in the jaxpr, at any depth."""
    return any(eqn.primitive.name == primitive for eqn in equations(jaxpr))


def _scan_sizes(params: dict[str, Any]) -> tuple[int, int]:
    """The numbers of constants and of carried values, in either of JAX's spellings."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def _call(bodies: list[Body], x: list[Any], is_fenced: bool = False, **how: Any) -> Any:
    if "prevent_cse" in how:
        return jax.checkpoint(lambda *x: bodies[0](*x), **how)(*x)
    if "has_rule" in how:  # The bodies are operands: a rule may close over no tracer.
        fun = jax.custom_jvp(lambda bodies, x: bodies[-1](*x))
        fun.defjvp(_rule)
        return fun(bodies, x)
    # The fence keeps XLA from undoing a `jax.checkpoint`.
    return bodies[0](*(jax.lax.optimization_barrier(x) if is_fenced else x))


def _rule(primals: Any, tangents: Any) -> Any:
    bodies, x = primals
    if len(bodies) == 1:  # The rule was not copied to this order.
        raise OpaqueError
    outputs = bodies[0](*x, *partition_floats(tangents[1])[0])
    return tuple(_split(outputs, len(outputs) // 2))


def _solve(bodies: list[Body], x: list[Any], sizes: Any, symmetric: bool) -> Any:
    for_product, _, for_solve, for_transpose, b = _split(x, *sizes)
    if len(bodies) == 1:
        return bodies[0](*for_solve, *b)

    def product(x: list[Any]) -> list[Any]:
        return bodies[-1](*for_product, *x)

    def solver(body: Body, constants: list[Any]) -> Any:
        return lambda _, b: tuple(_split(body(*constants, *b), len(b)))

    solve, *transpose = map(solver, bodies[:-1], (for_solve, for_transpose))
    try:
        x, aux = jax.lax.custom_linear_solve(
            product, b, solve, next(iter(transpose), None), symmetric, has_aux=True
        )
    except Exception as error:  # JAX may be unable to transpose the product.
        raise OpaqueError from error
    return x + aux


def _while(bodies: list[Body], arguments: list[Any], sizes: Any, lanes: bool) -> Any:
    for_test, for_body, carry = _split(arguments, *sizes)

    def goes_on(carry: list[Any]) -> Any:
        return bodies[0](*for_test, *carry)[0]

    def turn(carry: list[Any]) -> list[Any]:
        return bodies[1](*for_body, *carry)

    # After `vmap` the test has a flag for each lane, and a lane stops by its own.
    def turn_by_lane(carry: list[Any]) -> list[Any]:
        flags = goes_on(carry)

        def kept(new: Any, old: Any) -> Any:
            mask = jax.lax.broadcast_in_dim(flags, new.shape, range(flags.ndim))
            return jax.lax.select(mask, new, old)

        return list(map(kept, turn(carry), carry))

    if lanes:
        return jax.lax.while_loop(lambda x: goes_on(x).any(), turn_by_lane, carry)
    return jax.lax.while_loop(goes_on, turn, carry)


def _scan(bodies: list[Body], arguments: list[Any], sizes: Any, **how: Any) -> Any:
    constants, carry, xs = _split(arguments, *sizes)

    def turn(carry: list[Any], x: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = bodies[0](*constants, *carry, *x)
        return outputs[: len(carry)], outputs[len(carry) :]

    carry, ys = jax.lax.scan(turn, carry, xs, **how)
    return carry + ys


def _split(items: list[Any], *sizes: int) -> list[list[Any]]:
    ends = [0, *itertools.accumulate(sizes), len(items)]
    return [items[start:end] for start, end in itertools.pairwise(ends)]


_BUILDERS: dict[str, Body] = {
    "cond": lambda bodies, x: jax.lax.switch(x[0], bodies, *x[1:]),
    "while": _while,
    "scan": _scan,
    "custom_linear_solve": _solve,
}
