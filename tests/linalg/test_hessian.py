"""The Hessian modifications, against the mathematics and NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxls import hessian
from jaxls._objective.effort import QUICK

CLIP, SHIFT = hessian.clip_eigenvalues, hessian.shift_eigenvalues
SHIFTED, GILL_MURRAY = hessian.shifted_cholesky, hessian.modified_cholesky
LDL = hessian.modified_ldl
METHODS = [CLIP, SHIFT, SHIFTED, GILL_MURRAY, LDL]
each_method = pytest.mark.parametrize("method", METHODS)
each_dtype = pytest.mark.parametrize("dtype", ["float32", "float64"])

SIZES = {"float32": 24, "float64": 5}
DRAWS = 20
DELTA, BETA = 0.25, 1.5
MIN_IJ = np.minimum.outer(np.arange(1.0, 6), np.arange(1.0, 6))
# diag(10, 3, −1), padded to share the compiled programs of size 5.
DIAGONAL = np.diag([10.0, 3, -1, 2, 2])


def quick_jit(fun):
    """Compiling is nearly all the cost of these tests, so do not optimize."""
    return jax.jit(fun, compiler_options=QUICK)


@functools.cache
def families(dtype):
    """Seeded batches of symmetric matrices, by kind."""
    n, rng = SIZES[dtype], np.random.default_rng(0)
    g = rng.normal(size=(DRAWS, n, n))
    symmetric, definite = g + g.mT, g @ g.mT / n + np.eye(n)
    thin, q = g[:, :, : n // 2], np.linalg.qr(g).Q
    scales = 10 ** rng.uniform(-5, 5, (DRAWS, n, 1))
    spectrum = np.geomspace(1, 1e3 * np.finfo(dtype).eps, n)
    non_finite = np.stack([np.eye(n)] * 3)
    non_finite[0, 0, 0], non_finite[1, 0, 1], non_finite[2, -1, -1] = (
        np.inf,
        np.nan,
        -np.inf,
    )
    kinds = {
        "definite": definite,
        "scaled definite": scales * definite * scales.mT,
        "ill-conditioned": (q * spectrum) @ q.mT,
        "extreme definite": np.stack([1e-25 * definite[0], 1e25 * definite[0]]),
        "indefinite": symmetric,
        "scaled indefinite": scales * symmetric * scales.mT,
        "extreme indefinite": np.stack([1e-25 * symmetric[0], 1e25 * symmetric[0]]),
        "zero diagonal": symmetric * (1 - np.eye(n)),
        "negative": -definite,
        "singular": thin @ thin.mT,
        "singular indefinite": (thin * (-1) ** np.arange(n // 2)) @ thin.mT,
        "zero": np.zeros((1, n, n)),
        "ones": np.ones((1, n, n)),
        "not finite": non_finite,
    }
    if n == len(MIN_IJ):
        kinds |= {"min(i, j)": MIN_IJ[None], "diagonal": DIAGONAL[None]}
    return {kind: ((a + a.mT) / 2).astype(dtype) for kind, a in kinds.items()}


def over_families(fun, dtype):
    """Runs all kinds as one batch, float32 with x64 off, and splits them again."""
    kinds = families(dtype)
    with jax.enable_x64(dtype == "float64"):
        results = quick_jit(jax.vmap(fun))(np.concatenate(list(kinds.values())))
    edges = np.cumsum([len(batch) for batch in kinds.values()])[:-1]
    parts = [np.split(np.asarray(result), edges) for result in results]
    return dict(zip(kinds, zip(*parts, strict=True), strict=True))


@functools.cache
def with_defaults(method, dtype):
    """The modified matrix, its inverse and its solution for b = 1, by kind."""

    def run(a):
        result = method(a)
        return result.matrix(), result.solve(np.eye(len(a))), result.solve([1] * len(a))

    return over_families(run, dtype)


@functools.cache
def with_settings(method):
    """The modified matrix and the factorization's leaves, by kind."""
    settings = {SHIFTED: (BETA,), GILL_MURRAY: (DELTA, BETA)}.get(method, (DELTA,))

    def run(a):
        result = method(a, *settings)
        return result.matrix(), *jax.tree.leaves(result)

    return over_families(run, "float64")


def roots(m):
    return np.sqrt(np.diagonal(m, axis1=1, axis2=2).astype(float))[:, :, None]


def finite_kinds(dtype):
    return [kind for kind in families(dtype) if kind != "not finite"]


@each_dtype
@each_method
@pytest.mark.slow
def test_result_is_symmetric_positive_definite(method, dtype):
    for kind in finite_kinds(dtype):
        m = with_defaults(method, dtype)[kind][0]
        assert m.dtype == dtype
        assert_array_equal(m, m.mT)
        assert np.linalg.eigvalsh(m / roots(m) / roots(m).mT).min() > 0, kind


@each_dtype
@each_method
def test_definite_matrix_is_unchanged(method, dtype):
    for kind in ["definite", "scaled definite", "ill-conditioned", "extreme definite"]:
        a, (m, inverse, _) = families(dtype)[kind], with_defaults(method, dtype)[kind]
        s = roots(a)
        assert np.abs((m - a) / s / s.mT).max() < 100 * np.finfo(dtype).eps, kind
        # The inverse shows a change in the low eigenvalues, which the entries hide.
        product = (s * inverse * s.mT) @ (a / s / s.mT)
        assert np.abs(product - np.eye(SIZES[dtype])).max() < 0.02, kind


@each_dtype
@each_method
def test_solve_is_backward_stable_and_points_downhill(method, dtype):
    for kind in finite_kinds(dtype):
        m, _, x = with_defaults(method, dtype)[kind]
        assert x.dtype == dtype
        m, x = m.astype(float), x.astype(float)[:, :, None]
        residual = np.abs(m @ x - 1).max(axis=(1, 2))
        size = np.abs(m).max(axis=(1, 2)) * np.abs(x).sum(axis=(1, 2))
        assert (residual < 100 * np.finfo(dtype).eps * size).all(), kind
        assert (x.sum(axis=1) > 0).all(), kind


@each_dtype
@each_method
def test_input_that_is_not_finite_gives_nan(method, dtype):
    assert np.isnan(with_defaults(method, dtype)["not finite"][2]).all()


@each_method
def test_known_cases_with_defaults(method):
    results = with_defaults(method, "float64")
    diagonal = {
        SHIFT: [11, 4, 0, 3, 3],
        SHIFTED: np.diagonal(DIAGONAL) + 1.001,
        GILL_MURRAY: [10, 3, 1, 2, 2],
    }.get(method, [10, 3, 0, 2, 2])
    assert_allclose(results["min(i, j)"][0][0], MIN_IJ, rtol=1e-13)
    assert_allclose(results["diagonal"][0][0], np.diag(diagonal), atol=2e-8)
    assert_allclose(
        results["zero"][0][0], np.eye(5) * (1e-3 if method is SHIFTED else 1)
    )


def clip_oracle(a):
    eigenvalues, q = np.linalg.eigh(a)
    return (q * np.maximum(eigenvalues, DELTA)) @ q.T


def shift_oracle(a):
    return a + max(0, DELTA - np.linalg.eigvalsh(a)[0]) * np.eye(len(a))


def shifted_oracle(a):
    tau = 0 if a.diagonal().min() > 0 else BETA - a.diagonal().min()
    while np.linalg.eigvalsh(a)[0] + tau < 1e-12:
        tau = max(2 * tau, BETA)
    return a + tau * np.eye(len(a))


def gill_murray_oracle(a):
    c, added = a.copy(), []
    while c.size:
        theta = np.abs(c[1:, 0]).max(initial=0)
        pivot = max(abs(c[0, 0]), (theta / BETA) ** 2, DELTA)
        added.append(pivot - c[0, 0])
        c = c[1:, 1:] - np.outer(c[1:, 0], c[1:, 0]) / pivot
    return a + np.diag(added)


def ldl_oracle(a):
    """Recursive block elimination, with the rook starting at the largest diagonal."""
    if not a.size:
        return a
    off = np.abs(a - np.diag(a.diagonal()))
    i = np.abs(a.diagonal()).argmax()
    block = [i]
    if abs(a[i, i]) < (1 + 17**0.5) / 8 * off[i].max():
        j = off[i].argmax()
        while off[j].max() > off[i, j]:
            i, j = j, off[j].argmax()
        block = [i, j]
    rest, pivot = np.setdiff1d(np.arange(len(a)), block), a[np.ix_(block, block)]
    columns = a[:, block] @ np.linalg.pinv(pivot)
    columns[block] = np.eye(len(block))
    schur = (a - columns @ pivot @ columns.T)[np.ix_(rest, rest)]
    m = columns @ clip_oracle(pivot) @ columns.T
    m[np.ix_(rest, rest)] += ldl_oracle((schur + schur.T) / 2)
    return m


ORACLES = [clip_oracle, shift_oracle, shifted_oracle, gill_murray_oracle, ldl_oracle]


@pytest.mark.parametrize(("method", "oracle"), list(zip(METHODS, ORACLES, strict=True)))
def test_matches_numpy(method, oracle):
    for kind in [
        "definite",
        "indefinite",
        "zero diagonal",
        "negative",
        "diagonal",
        "zero",
    ]:
        expected = [oracle(a) for a in families("float64")[kind]]
        assert_allclose(
            with_settings(method)[kind][0], expected, atol=1e-11, err_msg=kind
        )


def test_rook_pivoting_bounds_the_triangular_factor():
    for kind in finite_kinds("float64"):
        lower = with_settings(LDL)[kind][1]
        assert np.abs(lower).max() < 2.79, kind
        assert np.abs(np.triu(lower) - np.eye(5)).max() < 1e-15, kind


@each_method
def test_sizes_one_and_two(method):
    # [[0, 1], [1, 0]] has the eigenvalues ±1, and no 1 × 1 pivot.
    one, two = {
        SHIFT: (0.5, [[1.5, 1], [1, 1.5]]),
        SHIFTED: (0.5, [[2, 1], [1, 2]]),  # τ = 0.5 fails, and τ = 1 is singular.
        GILL_MURRAY: (2, [[3**0.5, 1], [1, 2 / 3**0.5]]),
    }.get(method, (0.5, [[0.75, 0.25], [0.25, 0.75]]))

    def run(setting):
        small = method([[-2]], setting)
        return small.solve([1]), method(np.array([[0, 1], [1, 0]]), setting).matrix()

    x, m = quick_jit(run)(0.5)
    assert_allclose(x, [1 / one])
    assert_allclose(m, two)


@each_method
@pytest.mark.slow
def test_reverse_derivative_matches_finite_differences(method):
    a = np.array([[0.1, 2, -1], [2, 0.3, 3], [-1, 3, -0.2]])
    direction, h = np.array([[1, 0.5, 0], [0.5, -1, 2], [0, 2, 0.3]]), 1e-6

    def total(t):
        return method(a + t * direction, DELTA).solve(np.ones(3)).sum()

    run = quick_jit(jax.value_and_grad(total))
    assert_allclose(run(0.0)[1], (run(h)[0] - run(-h)[0]) / (2 * h), rtol=1e-6)


def test_traced_beta_that_is_not_positive_does_not_hang():
    run = quick_jit(jax.vmap(lambda beta: SHIFTED([[1, 2], [2, 1]], beta).matrix()))
    m = np.asarray(run(np.array([0, -1, np.nan])))
    assert np.linalg.eigvalsh(m[:2]).min() > 0
    assert np.isnan(m[2]).all()


@each_method
@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.float32])
def test_result_is_a_pytree_of_at_least_float32(method, dtype):
    matrix = jax.ShapeDtypeStruct((2, 2), dtype)
    result = jax.eval_shape(lambda a: method(a, np.float64(DELTA)), matrix)
    assert isinstance(result, hessian.Factorization)
    x = jax.eval_shape(lambda f: f.solve(np.ones((2, 3))), result)
    assert (x.shape, x.dtype) == ((2, 3), jnp.float32)


def test_large_integers_do_not_wrap_without_x64():
    with jax.enable_x64(False):
        m = quick_jit(lambda: SHIFTED(np.array([[2**40]])).matrix())()
    assert_allclose(m, [[2.0**40]])


@each_method
def test_bad_matrix_is_refused(method):
    for shape in [(), (2,), (2, 3), (2, 2, 2), (0, 0)]:
        with pytest.raises(ValueError, match="`matrix` must be square"):
            method(np.ones(shape))
    with pytest.raises(TypeError, match="`matrix` must be real"):
        method(np.eye(2, dtype=complex))


@pytest.mark.parametrize(
    ("method", "name"),
    [(m, "beta" if m is SHIFTED else "delta") for m in METHODS]
    + [(GILL_MURRAY, "beta")],
)
def test_bad_setting_is_refused_even_while_tracing(method, name):
    for value in [0, -1.0, np.nan, np.inf, jnp.asarray(-1.0), np.ones(2)]:
        with pytest.raises(ValueError, match=f"`{name}` must be"):
            jax.eval_shape(functools.partial(method, **{name: value}), np.eye(2))


@each_method
def test_bad_right_hand_side_is_refused(method):
    for shape in [(), (3,), (2, 1, 1)]:
        with pytest.raises(ValueError, match="`b` has shape"):
            jax.eval_shape(lambda b: method(np.eye(2), DELTA).solve(b), np.ones(shape))
