"""The factorisations that call no LAPACK, against NumPy's, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jbridge
from jbridge._src.errors.failures import Failure
from jbridge._src.solvers.cholesky import draw_bordered
from jbridge._src.xla import lanes

DTYPES = ["float32", "float64"]


def problems(shape, size):
    """Gram matrices whose lower triangles are junk, and ridges from none to enormous."""
    rng = np.random.default_rng(size)
    X = rng.normal(size=(*shape, 3 * size, size))
    gram, (linear, normals) = X.mT @ X, rng.normal(size=(2, *shape, size))
    ridge = 10.0 ** rng.uniform(-5, 25, linear.shape) * (rng.random(linear.shape) < 0.5)
    factor = np.linalg.cholesky(gram + ridge[..., None] * np.eye(size))
    junk = np.triu(gram) + np.tril(np.full_like(gram, np.nan), -1)
    bordered = np.pad(junk, [*[(0, 0)] * len(shape), (0, 1), (0, 1)])
    return (bordered, ridge, linear, normals), factor


def tuned_draw(shape):
    def draw(*arrays):
        return draw_bordered(*arrays, is_tuned=True)

    for _ in shape:
        draw = jax.vmap(draw)
    return jax.jit(draw)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("shape", "size"), [((5,), 1), ((3, 2), 7), ((), 1), ((), 6), ((2,), 6), ((), 61)]
)
def test_a_draw_is_that_of_the_same_normals(shape, size, dtype):
    arrays, factor = problems(shape, size)
    solution = tuned_draw(shape)(*(x.astype(dtype) for x in arrays))
    assert solution.coefficients.dtype == dtype and not solution.failure.any()
    # L′θ = L⁻¹ linear + normals, so the error is in posterior sds.
    white = (factor.mT @ np.asarray(solution.coefficients)[..., None])[..., 0]
    expected = np.linalg.solve(factor, arrays[2][..., None])[..., 0] + arrays[3]
    np.testing.assert_allclose(white, expected, atol=300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("count", [2, 6])
def test_only_the_matrix_that_is_singular_fails(count, dtype):
    (gram, ridge, *others), _ = problems((count,), 6)
    gram[1, :2, :2], gram[1, :2, 2:], ridge[1] = 4, 0, 0
    solution = tuned_draw((count,))(*(x.astype(dtype) for x in (gram, ridge, *others)))
    assert solution.failure.tolist() == [0, Failure.LOST_PRECISION, *[0] * (count - 2)]
    assert np.isfinite(np.delete(solution.coefficients, 1, 0)).all()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", [1, 5])
def test_the_inverse_factor(size, dtype):
    (gram, ridge, *_), factor = problems((4,), size)
    matrix = (gram[:, :-1, :-1] + ridge[..., None] * np.eye(size)).astype(dtype)
    pivots, inverse = jax.jit(jax.vmap(lanes.inverse_factor))(matrix)
    limit = 100 * np.finfo(dtype).eps
    np.testing.assert_allclose(pivots, factor.diagonal(0, 1, 2), rtol=limit)
    np.testing.assert_allclose(inverse @ factor, np.tile(np.eye(size), (4, 1, 1)), atol=limit)


@pytest.mark.parametrize("axes", [(None, 0), (0, None), (0, 0)])
def test_a_small_product_and_its_gradient(axes):
    rng = np.random.default_rng(0)
    arrays = [
        rng.normal(size=(5,) * (x == 0) + s) for x, s in zip(axes, [(3, 4), (4,)], strict=True)
    ]

    def results(product):
        def total(*arrays):
            return (jax.vmap(product, axes)(*arrays) ** 2).sum()

        return jax.jit(jax.value_and_grad(total, (0, 1)))(*arrays)

    jax.tree.map(np.testing.assert_allclose, results(lanes.product), results(jnp.matmul))


@pytest.mark.parametrize("family", ["gaussian", "logistic"])
def test_a_users_vmap_of_a_small_sweep_calls_no_lapack(family):
    X, y = np.random.default_rng(0).normal(size=(30, 4)), np.arange(30) % 2

    def program(count):
        model, keys = jbridge.model(X, y, family), jax.random.split(jax.random.key(0), count)
        position = dict.fromkeys(model.sampled, 1.0) | {"beta": np.ones(4)}
        state, model = jbridge.tuned.init(position, model), model.as_warmed_up()

        sweep = jax.vmap(jbridge.tuned.build_kernel(), (0, None, None))
        return jax.jit(sweep).lower(keys, state, model).as_text()

    assert "lapack" not in program(4)
    assert family == "gaussian" or "lapack" in program(2)
