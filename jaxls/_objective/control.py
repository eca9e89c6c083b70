"""Takes `jit`, `cond`, `while` and `scan` apart, and builds them from new bodies."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
from jax.extend.core import Literal

Body: TypeAlias = Callable[..., list[Any]]


def parts(eqn: Any) -> tuple[dict[str, Any], Sequence[Any]] | None:
    """The settings and the jaxprs of an equation, if `rebuild` knows its kind."""
    name, params = eqn.primitive.name, eqn.params
    if name == "closed_call":
        return {}, [params["call_jaxpr"]]
    if name == "jit" and not _has_shardings(params):
        return {}, [params["jaxpr"]]
    if name == "cond" and params.get("branches_platforms") is None:
        return {}, params["branches"]
    if name == "while":
        sizes = params["cond_nconsts"], params["body_nconsts"]
        test, body = params["cond_jaxpr"], params["body_jaxpr"]
        has_lanes = opened(test).outvars[0].aval.ndim > 0
        return {"sizes": sizes, "has_lanes": has_lanes}, [test, body]
    if name == "scan":
        settings = {key: params[key] for key in ("length", "reverse", "unroll")}
        return settings | {"sizes": _scan_sizes(params)}, [params["jaxpr"]]
    return None


def rebuild(
    name: str, bodies: list[Body], arguments: list[Any], settings: dict[str, Any]
) -> list[Any]:
    """The results of an equation whose jaxprs are now these functions."""
    build: Body = _BUILDERS.get(name, _call)
    return build(bodies, arguments, **settings)


def bind(primitive: Any, arguments: list[Any], params: dict[str, Any]) -> list[Any]:
    """The results of an equation as it is."""
    out = primitive.bind(*arguments, **primitive.get_bind_params(params))
    return out if primitive.multiple_results else [out]


def evaluate(
    jaxpr: Any, inputs: list[Any], apply: Callable[[Any, list[Any]], list[Any]]
) -> list[Any]:
    """A jaxpr's outputs, where `apply(eqn, arguments)` gives each equation's."""
    env = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else env[atom]

    for eqn in jaxpr.eqns:
        with eqn.ctx.manager:
            results = apply(eqn, [read(x) for x in eqn.invars])
        env.update(zip(eqn.outvars, results, strict=True))
    return [read(x) for x in jaxpr.outvars]


def opened(jaxpr: Any) -> Any:
    """The jaxpr without its constants, which older versions keep in a wrapper."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def _has_shardings(params: dict[str, Any]) -> bool:
    shardings = (*params["in_shardings"], *params["out_shardings"])
    return any(isinstance(sharding, jax.sharding.Sharding) for sharding in shardings)


def _scan_sizes(params: dict[str, Any]) -> tuple[int, int]:
    """The numbers of constants and of carried values, in either of JAX's spellings."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def _call(
    bodies: list[Body], arguments: list[Any], is_fenced: bool = False
) -> list[Any]:
    # The fence keeps XLA from undoing a `jax.checkpoint`.
    return bodies[0](
        *(jax.lax.optimization_barrier(arguments) if is_fenced else arguments)
    )


def _cond(bodies: list[Body], arguments: list[Any]) -> list[Any]:
    return jax.lax.switch(arguments[0], bodies, *arguments[1:])


def _while(
    bodies: list[Body], arguments: list[Any], sizes: tuple[int, int], has_lanes: bool
) -> list[Any]:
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

    if has_lanes:
        return jax.lax.while_loop(lambda x: goes_on(x).any(), turn_by_lane, carry)
    return jax.lax.while_loop(goes_on, turn, carry)


def _scan(
    bodies: list[Body], arguments: list[Any], sizes: tuple[int, int], **settings: Any
) -> list[Any]:
    constants, carry, xs = _split(arguments, *sizes)

    def turn(carry: list[Any], x: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = bodies[0](*constants, *carry, *x)
        return outputs[: len(carry)], outputs[len(carry) :]

    carry, ys = jax.lax.scan(turn, carry, xs, **settings)
    return carry + ys


def _split(items: list[Any], first: int, second: int) -> tuple[list[Any], ...]:
    return items[:first], items[first : first + second], items[first + second :]


_BUILDERS: dict[str, Body] = {
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
