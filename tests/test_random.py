"""The variates, against their transforms and distribution functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import integrate, special, stats

from jbridge import random
from jbridge._src.random import bits, gamma, rejection
from jbridge._src.random.mixture import ClosedForm, draw_precision
from jbridge._src.random.polya_gamma import HORIZON, acceptance_chance
from jbridge._src.random.truncated_normal import truncated_gaussian
from jbridge._src.xla import elementary
from tests.monte_carlo import assert_distribution, assert_mean

KEY, N = jax.random.key(0), 100_000
DTYPES = [np.float64, np.float32]


def full(value, dtype=np.float64):
    return np.full(N, value, dtype)


def assert_stable_transform(draws, index, tilt):
    """At the points where the Laplace transform should be 0.9, 0.5 and 0.1."""
    levels = np.array([0.9, 0.5, 0.1])
    points = (-np.log(levels)) ** (1 / index)
    if tilt > 0:
        points = tilt * np.expm1(np.log1p(-np.log(levels) / tilt**index) / index)
    assert_mean(np.exp(-np.outer(draws, points)), levels)


def test_keys_and_bits_are_jaxs_own():
    data = jax.random.key_data
    np.testing.assert_array_equal(data(bits.fold_in(KEY, 7)), data(jax.random.fold_in(KEY, 7)))
    np.testing.assert_array_equal(data(bits.split(KEY, 3)), data(jax.random.split(KEY, 3)))
    key, counter = np.array([[1, 2], [3, 4]], np.uint32)
    expected = threefry_2x32(key, counter)
    np.testing.assert_array_equal(bits.threefry(tuple(key), tuple(counter)), expected)


@pytest.mark.parametrize("key", [jax.random.PRNGKey(1), jax.random.key(1, impl="rbg")])
def test_other_kinds_of_key_work(key):
    assert_distribution(bits.uniform(key, (N,), np.float64), "uniform")


def test_elementary_functions_are_accurate_to_rounding():
    wide, small = np.geomspace(1e-300, 1e300, 5000), np.geomspace(1e-100, 0.999, 5000)
    near_one, signed = np.linspace(0.5, 2, 5000), np.r_[-small, small]
    angle = np.linspace(0.5, 3.1, 5000)
    cases = [
        (elementary.log, np.r_[wide, near_one, 0, np.inf], np.log),
        (elementary.log1p, np.r_[signed, wide, -1], np.log1p),
        (elementary.normal_quantile, np.r_[small, 1 - small[small > 1e-16]], special.ndtri),
        (elementary.exp_remainder, 3 * signed, lambda x: x * x / 2 * special.hyp1f1(1, 3, x)),
        (elementary.log_sinc, angle, lambda x: np.log(np.sin(x) / x)),
        (elementary.log_sinc, 1e-4 * small, lambda x: -(x**2) / 6 - x**4 / 180),
    ]
    for function, x, exact in cases:
        with np.errstate(divide="ignore"):
            np.testing.assert_allclose(function(x), exact(x), rtol=2e-14)
    assert np.isnan(elementary.log(np.array([-1, np.nan]))).all()


def test_the_schedule_of_attempts_changes_no_draw():
    proposal = rejection.Proposal(lambda u, chance: jnp.where(u[0] < chance, u[1], jnp.nan), 2)
    keys, chance = jax.random.split(KEY, 5), jnp.linspace(0.02, 1, 50)
    masked = [rejection.masked(proposal, key, chance > 0, chance) for key in keys]
    pooled = jax.vmap(lambda key: rejection.pooled(proposal, key, chance > 0, chance))(keys)
    assert np.isfinite(pooled).all()
    np.testing.assert_array_equal(pooled, masked)


@pytest.mark.parametrize("schedule", [rejection.masked, rejection.pooled])
def test_a_loop_that_never_accepts_ends_with_nan(schedule):
    proposal = rejection.Proposal(lambda u, chance: jnp.where(u[0] < chance, 1.0, jnp.nan), 1)
    result = schedule(proposal, KEY, jnp.ones(2, bool), jnp.array([0.0, 0.5]))
    np.testing.assert_array_equal(result, [np.nan, 1])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [0.3, 1, 2.5, 200, 1e6])
def test_gamma(shape, dtype):
    assert_distribution(gamma.gamma(KEY, full(shape, dtype)), stats.gamma(shape).cdf)


@pytest.mark.parametrize("index", [0.02, 0.05, 0.25, 0.5, 0.75, 0.95, 0.999])
@pytest.mark.parametrize("strength", [0, 1e-3, 0.7, 4, 100, 1e4])
def test_tilted_stable_has_its_laplace_transform(index, strength):
    tilt = strength ** (1 / index)
    assert_stable_transform(random.tilted_stable(KEY, full(index), full(tilt)), index, tilt)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("index", "tilt"), [(0.25, 1), (0.25, 1e12), (0.75, 1e6), (0.75, 1e12)])
def test_tilted_stable_keeps_its_variance_at_large_tilts(index, tilt, dtype):
    draws = random.tilted_stable(KEY, full(index, dtype), full(tilt, dtype))
    assert draws.dtype == dtype
    relative = np.asarray(draws, float) / (index * tilt ** (index - 1))
    assert_mean((relative - relative.mean()) ** 2, (1 - index) / (index * tilt**index))
    # The level goes through a logarithm, which costs a few units of rounding.
    noise = 4 * relative.std() / np.sqrt(N)
    assert relative.mean() == pytest.approx(1, abs=noise + 32 * np.finfo(dtype).eps)


def test_tilted_stable_of_index_one_is_one():
    np.testing.assert_array_equal(random.tilted_stable(KEY, full(1), np.linspace(0, 9, N)), 1)


def test_one_bad_lane_spoils_no_other():
    tilts = jnp.array([0, 1e-30, 1, 1e12, np.nan])
    draws = jax.vmap(random.tilted_stable, (0, None, 0))(jax.random.split(KEY, 5), 0.25, tilts)
    assert (draws[:4] > 0).all() and np.isfinite(draws[:4]).all() and np.isnan(draws[4])


@pytest.mark.parametrize("alpha", [1, 0.5, 0.25, 0.125])
@pytest.mark.parametrize("beta", [0, 0.3, 40])
def test_closed_forms_are_tilted_stable(alpha, beta):
    tau = 0.7
    draw = jax.jit(draw_precision)
    precision = draw(KEY, full(beta), ClosedForm(alpha), full(tau**-alpha))
    assert_stable_transform(precision * tau**2 / 2, alpha / 2, (beta / tau) ** 2)


@pytest.mark.parametrize(("mean", "concentration"), [(1, 1), (0.01, 50), (30, 0.2)])
def test_inverse_gaussian(mean, concentration):
    draws = random.inverse_gaussian(KEY, full(mean), full(concentration))
    assert_distribution(draws, stats.invgauss(mean / concentration, scale=concentration).cdf)


@pytest.mark.parametrize(("mean", "dtype"), [(1e4, np.float32), (1e8, float), (np.inf, float)])
def test_inverse_gaussian_with_a_huge_mean(mean, dtype):
    draws = random.inverse_gaussian(KEY, full(mean, dtype), full(1, dtype))
    assert (draws > 0).all()
    assert_mean(1 / draws, 1 + 1 / mean)


@pytest.mark.parametrize("alpha", [0.1, 0.5, 1, 2, 30])
def test_exponential_power(alpha):
    assert_distribution(random.exponential_power(KEY, full(alpha)), stats.gennorm(alpha).cdf)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("lower", "upper"),
    [
        (-np.inf, np.inf),
        (-1, 2),
        (-0.001, 0.002),
        (-0.1, 0.12),
        (3, 3.3),
        (5.5, np.inf),
        (10, np.inf),
        (24.9, 26),
        (26, np.inf),
        (40, 40.125),
    ],
)
def test_truncated_normal(lower, upper, sign, dtype):
    low, high = sorted([sign * lower, sign * upper])
    draws = random.truncated_normal(KEY, full(low, dtype), full(high, dtype))
    assert ((draws >= dtype(low)) & (draws <= dtype(high)) & np.isfinite(draws)).all()
    assert_distribution(draws, stats.truncnorm(low, high).cdf)


def test_truncated_normal_at_the_extremes():
    narrow = random.truncated_normal(KEY, full(40), full(40.001))
    assert_distribution(narrow, stats.truncnorm(40, 40.001).cdf)
    assert_distribution(
        1e4 * (random.truncated_normal(KEY, full(1e4), full(np.inf)) - 1e4), "expon"
    )
    np.testing.assert_array_equal(random.truncated_normal(KEY, full(3), full(3)), 3)
    # A box far narrower than the rounding of its distance from the mean; and no curvature at all.
    tiny = truncated_gaussian(KEY, full(1), full(50), full(-1e-30), full(1e-30))
    assert_distribution(tiny, stats.uniform(-1e-30, 2e-30).cdf)
    flat = truncated_gaussian(KEY, full(0), full(0), full(-1), full(3))
    assert_distribution(flat, stats.uniform(-1, 4).cdf)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("b", "z"),
    [(1, 0), (1, 0.5), (1, -3), (1, 30), (1, 1000), (1, -1000), (0.05, 1), (2.7, 0), (3, 2)],
)
def test_polya_gamma(b, z, dtype):
    draws = np.asarray(random.polya_gamma(KEY, full(b, dtype), full(z, dtype)), float)
    mean = b * np.tanh(z / 2) / (2 * z) if z else b / 4
    points = np.array([0.3, 1, 3]) / mean
    root = np.sqrt(z**2 / 4 + points / 2)
    transform = np.exp(b * (np.logaddexp(z / 2, -z / 2) - np.logaddexp(root, -root)))
    assert_mean(np.c_[draws, np.exp(-np.outer(draws, points))], np.r_[mean, transform])
    if z == 0:
        assert_mean((draws - mean) ** 2, b / 24)


@pytest.mark.parametrize("b", [0.01, 0.3, 0.7, 1.0])
def test_polya_gamma_envelope_bounds_a_density_of_mass_one(b):
    log_x = np.linspace(np.log(1e-7), np.log(HORIZON), 2**14 + 1)
    x = np.exp(log_x)
    chance = np.asarray(jax.jit(acceptance_chance)(np.full_like(x, b), x))
    assert chance.min() > -1e-14 and chance.max() <= 1
    mass = integrate.romb(2**b * stats.levy(scale=b * b).pdf(x) * chance * x, log_x[1] - log_x[0])
    assert mass == pytest.approx(1, abs=1e-12)


def test_polya_gamma_of_shape_zero_is_zero():
    np.testing.assert_array_equal(random.polya_gamma(KEY, full(0), full(1)), 0)


@pytest.mark.parametrize(
    ("variate", "good", "bad", "message"),
    [
        (random.tilted_stable, (0.5, 1.0), (1.5, 1.0), r"index must be in \(0, 1\]"),
        (random.inverse_gaussian, (1.0, 1.0), (1.0, -1.0), "concentration must be positive"),
        (random.exponential_power, (1.0,), (0.0,), "alpha must be positive"),
        (random.truncated_normal, (0.0, 1.0), (1.0, 0.0), "upper - lower must be non-negative"),
        (random.polya_gamma, (1.0, 0.0), (np.inf, 0.0), "b must be from 0"),
    ],
)
def test_bad_parameters_raise_or_give_nan_if_traced(variate, good, bad, message):
    with pytest.raises(ValueError, match=message):
        variate(KEY, *bad)
    assert jax.eval_shape(lambda key: variate(key, *good, (2, 3)), KEY).shape == (2, 3)
    with pytest.raises(ValueError, match="do not broadcast"):
        variate(KEY, *(np.full(2, x) for x in good), shape=(3,))
    draws = jax.jit(variate)(KEY, *np.array([good, bad]).T)
    assert np.isfinite(draws[0]) and np.isnan(draws[1])
