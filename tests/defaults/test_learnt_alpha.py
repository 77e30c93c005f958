"""When `fit` learns α, and what a user then gets."""

import pickle

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jbridge
from jbridge import R2, Gamma, LogUniform, TypicalR2
from jbridge._src.priors.explained import log_moment
from jbridge.priors import Bridge
from jbridge.sklearn import BridgeRegressor
from tests.monte_carlo import assert_distribution, assert_same_moments
from tests.stand_in import stand_in

LEARNT = LogUniform(0.02, 1.5)
SHORT = {"num_samples": 200, "num_chains": 2}


def table(rows, columns, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    return X, X[:, :3] @ [2, -1.5, 1] + rng.normal(size=rows)


@stand_in()
@pytest.mark.parametrize(
    ("shape", "options", "alpha", "nu"),
    [
        ((40, 20), {}, LEARNT, TypicalR2(1, 2)),
        ((41, 20), {}, 0.5, Gamma(1, 0.1)),
        ((15, 19), {}, 0.5, R2(1, 1)),
        ((15, 20), {"alpha": 0.5}, 0.5, R2(1, 1)),
        ((15, 20), {"nu": R2(2, 1)}, 0.5, R2(2, 1)),
        ((15, 20), {"sampler": "triangle"}, 0.5, R2(1, 1)),
        ((40, 20), {"standardize": False}, 0.5, Gamma(2, 2)),
        ((41, 5), {"alpha": LogUniform(0.5, 2)}, LogUniform(0.5, 2), TypicalR2(1, 2)),
    ],
)
def test_it_is_learnt_if_the_columns_are_many_and_nothing_else_was_chosen(
    shape, options, alpha, nu
):
    priors = jbridge.fit(*table(*shape), **options, **SHORT).priors
    assert (priors["alpha"], priors["nu"]) == (alpha, nu)


@stand_in()
def test_so_it_is_by_an_estimator_and_in_each_large_block(tmp_path):
    X, y = table(30, 25)
    assert BridgeRegressor(**SHORT).fit(X, y).posterior_.priors["alpha"] == LEARNT
    posterior = jbridge.fit(X, y, prior={"few": ([0, 1], Bridge())}, **SHORT)
    assert posterior.draws["alpha_few"].std() == 0 < posterior.draws["alpha_rest"].std()
    assert "alpha is learnt" in repr(posterior.summary())
    posterior.save(tmp_path / "run.npz")
    for copy in jbridge.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(posterior)):
        rest = copy.priors["prior"]["rest"][1]
        assert (rest.alpha, rest.nu) == (LEARNT, TypicalR2(1, 2))


@pytest.mark.parametrize(
    ("low", "high", "message"),
    [(0, 1, "alpha.low must be in"), (0.5, 2.5, "alpha.high must be in"), (1, 1, "less than")],
)
def test_a_range_outside_the_bridges_is_refused(low, high, message):
    with pytest.raises(ValueError, match=message):
        jbridge.linear_model(*table(10, 3), alpha=LogUniform(low, high))


def test_a_near_miss_says_what_to_write():
    with pytest.raises(ValueError, match=r"give LogUniform\(low, high\)"):
        jbridge.fit(*table(10, 3), alpha=(0.1, 1))
    with pytest.raises(TypeError, match=r"Bridge\(inclusion=\.\.\.\)"):
        jbridge.fit(*table(10, 3), inclusion=0.1)


def test_the_triangle_sampler_refuses_a_range_beyond_one():
    with pytest.raises(ValueError, match=r"alpha.high must be in \(0, 1\]"):
        jbridge.triangle(jbridge.linear_model(*table(10, 3), alpha=LEARNT))


def test_alpha_is_drawn_from_its_prior():
    prior = jbridge.linear_model(*table(10, 3), alpha=LEARNT).prior
    draws = jax.vmap(prior.draw_parameters)(jax.random.split(jax.random.key(0), 20_000))
    assert_distribution(draws["alpha"], stats.loguniform(0.02, 1.5).cdf)


@pytest.mark.parametrize("alpha", [0.03, 0.06, 0.1, 0.3, 1.0])
def test_the_typical_variance_is_near_what_p_draws_reach(alpha):
    law, size = stats.gamma(1 / alpha), 4000
    cut = law.isf(2 / size)
    share = integrate.quad(lambda x: (x / cut) ** (2 / alpha) * law.pdf(x), 0, cut)[0]
    typical = float(log_moment(np.float64(alpha), 1, size))
    assert 0 < typical - np.log(share) - 2 / alpha * np.log(cut) < np.log(20)
    if alpha > 0.2:
        assert typical == pytest.approx(np.log(special.poch(1 / alpha, 2 / alpha)))


def test_a_default_fit_of_a_sparse_truth_is_close_to_the_oracles(tmp_path):
    """The oracle is least squares on the three true columns."""
    X, y = table(50, 300)
    posterior = jbridge.fit(X, y)
    known = np.c_[X[:, :3], np.ones(50)]
    beta, (squares,), *_ = np.linalg.lstsq(known, y)
    lower, upper = np.quantile(posterior.draws["sigma2"], [0.05, 0.95])
    assert lower < squares / 46 < upper and np.median(posterior.draws["alpha"]) < 0.2
    lower, upper = np.quantile(posterior.draws["beta"][..., :3], [0.25, 0.75], axis=(0, 1))
    assert np.all(abs((lower + upper) / 2 - beta[:3]) < upper - lower) and posterior.thin == 1

    posterior.save(tmp_path / "run.npz")
    longer = jbridge.load(tmp_path / "run.npz").extend(10)
    np.testing.assert_array_equal(longer.draws["alpha"], posterior.extend(10).draws["alpha"])


def test_float32_under_vmap_agrees_with_float64():
    X, y = table(30, 60)

    def run(key, y):
        model = jbridge.linear_model(X.astype(y.dtype), y, alpha=LogUniform(0.2, 2), nu=R2(1, 1))
        draws = jbridge.sample(key, model, num_chains=2, num_samples=4000).draws
        return jax.numpy.stack([draws["alpha"], draws["sigma2"], draws["beta"][..., 0]], axis=-1)

    keys = jax.random.split(jax.random.key(0))
    with jax.enable_x64(False):
        single = jax.vmap(run)(keys, np.stack([y, y]).astype(np.float32))
    assert single.dtype == np.float32
    assert_same_moments(np.concatenate(single), run(jax.random.key(1), y))


def test_warm_up_leaves_no_coefficient_at_zero_under_a_tiny_alpha():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 60)), np.arange(30) % 2
    model = jbridge.model(X, y, "logistic", alpha=0.025, tau=1e-70)
    position = {"beta": 10.0 ** rng.uniform(-40, 0, 60)}
    move = jbridge.moves.Hamiltonian()
    state = jbridge.sweep(move).init(position, model)
    state = state._replace(memory=state.memory[move.name])
    learnt = jax.jit(move.learn)(state, jbridge.Info(), model, 1, 500).position["beta"]
    assert (learnt != position["beta"]).any()
    assert (abs(learnt) > 1e-5 * position["beta"]).all()
