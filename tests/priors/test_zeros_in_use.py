"""`Bridge(inclusion=)` beside the other options, and what it refuses."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jbridge
from jbridge import R2, Beta, Gamma, InverseGamma, moves, updates
from jbridge._src.core.placement import Placement
from jbridge.priors import Bridge, Horseshoe, Penalty
from tests.monte_carlo import FALSE_ALARM, assert_mean

KEY, SPARSE = jax.random.key(0), Bridge(inclusion=Beta(1, 20))
RNG = np.random.default_rng(0)
X = RNG.normal(size=(80, 60))
Y = X[:, 3] - X[:, 40] + RNG.normal(size=80) / 2


def included(draws):
    return np.mean(np.asarray(draws["beta"]) != 0, axis=(0, 1))


@pytest.mark.parametrize(
    "share", [0, 1, -0.1, np.nan, Beta(0, 1), Beta("a", 1), Gamma(1, 1), "half", [0.1, 0.2]]
)
def test_a_bad_share_is_refused(share):
    with pytest.raises((TypeError, ValueError), match="inclusion"):
        jbridge.fit(X, Y, prior=Bridge(inclusion=share))


@pytest.mark.parametrize("family", ["poisson", "probit", "multinomial"])
def test_the_inclusion_move_says_that_it_needs_an_augmentation(family):
    with pytest.raises(ValueError, match=f'Inclusion needs .* "{family}"'):
        jbridge.fit(X, Y > 0, family, prior=SPARSE, sampler=jbridge.sweep(moves.Inclusion()))


OTHERS = [moves.Hamiltonian(), moves.RandomWalk("beta"), moves.Jump(), moves.Blocks()]
OTHERS += [moves.Nested(), moves.OverRelaxation()]


@pytest.mark.parametrize("sampler", ["stable", "triangle", *map(jbridge.sweep, OTHERS)])
@pytest.mark.parametrize("prior", [SPARSE, {"some": (range(9), SPARSE)}], ids=["whole", "block"])
def test_so_does_every_other_sampler(sampler, prior):
    with pytest.raises(ValueError, match="exact zero"):
        jbridge.sample(KEY, jbridge.model(X, Y, prior=prior), sampler)


def test_so_does_whatever_else_cannot_have_zeros():
    model, penalty = jbridge.model(X, Y, prior=SPARSE), Penalty(abs, 1.0)
    beside_penalty = jbridge.model(X, Y, prior={"a": ([0], penalty), "b": (None, SPARSE)})
    refusals = {
        "slab does not go": lambda: jbridge.fit(X, Y, prior=SPARSE, slab=2.0),
        "posterior_mode takes no inclusion": lambda: jbridge.posterior_mode(model),
        "Penalty has no method draw_precision": lambda: jbridge.sample(KEY, beside_penalty),
        "Inclusion needs": lambda: jbridge.sweep(moves.Inclusion())(jbridge.model(X, Y)),
        "must know its coefficients": lambda: Bridge(tau=1.0, inclusion=0.5).log_density(Y, {}),
    }
    for message, call in refusals.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_the_density_has_a_term_for_each_unit():
    prior = Bridge(2, tau=2**0.5, groups=[0, 1, 0, 2], inclusion=0.2)
    model = jbridge.model(X[:, :4], Y, prior=prior)
    expected = stats.norm.logpdf([1, -2]).sum() + np.log(0.2 * 0.8**2)
    assert np.isclose(model.prior.log_joint(jax.numpy.array([1.0, 0, -2, 0]), {}), expected)


def test_factors_and_groups_that_overlap_are_one_unit():
    placement = Placement.numbered(7)
    placement = Placement(**vars(placement) | {"factors": (np.array([1, 2]), np.array([4, 5]))})
    prior = Bridge(groups={0: "a", 5: "b", 2: "b", 6: "a"}, inclusion=0.5).placed(placement)
    assert prior.leaders.tolist() == [0, 1, 1, 3, 1, 1, 0]


def test_r2_is_of_one_included_column():
    prior = Bridge(1, R2(2, 5), inclusion=Beta(2, 6))
    model = jbridge.model(X, Y, prior=prior, sigma2=InverseGamma(3, 3))
    draws = jax.device_get(jbridge.smc.sample_prior(KEY, model, 4000))
    variance = 2 / draws["nu"] ** 2
    explained = variance / (variance + draws["sigma2"])
    assert stats.kstest(explained, stats.beta(2, 5).cdf).pvalue > FALSE_ALARM
    assert_mean((draws["beta"] != 0).mean(axis=1), 0.25)
    assert_mean((draws["beta"] ** 2).mean(axis=1) / variance, 0.25)


def test_a_fit_is_saved_with_what_it_learnt_and_goes_on(tmp_path):
    posterior = jbridge.fit(X, Y, prior=SPARSE, num_samples=400)
    assert np.flatnonzero(included(posterior.draws) > 0.9).tolist() == [3, 40]
    posterior.save(tmp_path / "run.npz")
    assert any("inclusion/probability" in x for x in np.load(tmp_path / "run.npz"))
    longer = posterior.extend(50).draws["beta"]
    for copy in (jbridge.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(posterior))):
        np.testing.assert_array_equal(copy.extend(50).draws["beta"], longer)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("logistic", {}),
        ("student_t", {}),
        ("quantile", {"quantile": 0.3}),
        ("exponential_power", {"power": 1.5}),
    ],
)
def test_every_family_with_an_augmentation_finds_the_signals(family, options):
    y = Y > 0 if family == "logistic" else Y
    posterior = jbridge.fit(X, y, family, prior=SPARSE, **options)
    assert np.flatnonzero(included(posterior.draws) > 0.9).tolist() == [3, 40]


def test_a_factor_is_in_or_out_whole_beside_other_blocks_and_unshrunk_columns():
    frame = pd.DataFrame(X).add_prefix("x").assign(site=np.resize(list("abcd"), 80))
    frame["batch"] = np.resize(list("pqrst"), 80)
    y = Y + 0.35 * (frame["site"] == "b")
    prior = {"few": (["x0", "x1"], Horseshoe()), "batch": ("batch", Bridge(2))}
    prior["rest"] = None, SPARSE
    posterior = jbridge.fit(frame, y, prior=prior, unshrunk="x2", confounded=())
    is_in = np.asarray(posterior.draws["beta"]) != 0
    site = is_in[..., [x.startswith("site") for x in posterior.names]]
    assert (site == site[..., :1]).all() and 0.02 < site.mean() < 0.98
    assert is_in[..., :4].all() and is_in[..., -4:].all()


@pytest.mark.parametrize("groups", [None, "factors"])
def test_a_factor_of_many_small_effects_gets_in_beside_a_strong_column(groups, tmp_path):
    rng = np.random.default_rng(3)
    real, idle, x = rng.integers(100, size=1000), rng.integers(30, size=1000), rng.normal(size=1000)
    frame = pd.DataFrame({"x": x, "real": pd.Categorical(real), "idle": pd.Categorical(idle)})
    y = x + rng.normal(size=100)[real] / 2 + rng.normal(size=1000)
    prior = SPARSE.replace(groups=groups)
    jbridge.fit(frame, y, prior=prior, num_warmup=100, num_samples=200).save(tmp_path / "run.npz")
    assert jbridge.load(tmp_path / "run.npz").inclusion[[0, 1, -1]].round().tolist() == [1, 1, 0]


def test_noise_alone_leaves_the_share_near_zero_even_if_its_prior_is_flat():
    noise = np.random.default_rng(1).normal(size=80)
    posterior = jbridge.fit(X, noise, prior=Bridge(inclusion=Beta(1, 1)))
    assert np.median(posterior.draws["share"]) < 0.25  # the prior's lower quartile
    assert not posterior.credible_sets()


def test_the_default_keeps_included_effects_from_hiding_in_the_noise(no_sampler):
    priors = [Bridge(inclusion=x) for x in (0.5, Beta(1, 60), Beta(1, 1))]
    chosen = [jbridge.fit(X, Y, prior=x).priors["prior"] for x in priors]
    assert [(x.alpha, x.nu) for x in chosen] == [(0.5, R2(a, 2)) for a in (1, 1, 2)]


def test_statistics_give_the_answer_of_the_rows():
    options = {"prior": Bridge(1, tau=0.3, inclusion=0.3)}
    models = (
        jbridge.model(X, Y, **options),
        jbridge.gram_model(X.T @ X, X.T @ Y, Y @ Y, 80, **options),
    )
    runs = [jbridge.sample(KEY, x, num_chains=20, num_samples=500).draws for x in models]
    assert_mean(np.subtract(*(np.tanh(x["beta"]).mean(axis=1) for x in runs)), 0)


def test_the_parameters_can_be_updated_with_no_regression():
    beta = np.append(np.ones(5), np.zeros(15)).reshape(4, 5)
    prior = Bridge(tau=1.0, inclusion=Beta(2, 3))
    start = updates.init_prior(KEY, prior, beta)
    step = jax.vmap(lambda key: updates.update_prior(key, prior, beta, start)[0]["share"])
    assert (
        stats.kstest(step(jax.random.split(KEY, 2000)), stats.beta(7, 18).cdf).pvalue > FALSE_ALARM
    )


def test_linked_columns_among_thousands_share_their_probability_after_warm_up():
    rng = np.random.default_rng(2)
    wide = rng.normal(size=(100, 3000))
    wide[:, ::300] = wide[:, :1]
    y, prior = wide[:, 0] + rng.normal(size=100), Bridge(tau=0.1, inclusion=1e-3)
    model = jbridge.model(wide, y, prior=prior, sigma2=1.0)
    is_in = np.asarray(jbridge.sample(KEY, model).draws["beta"][..., ::300]) != 0
    assert is_in.any(axis=-1).all()
    assert abs(is_in.mean(axis=1) - is_in.mean()).max() < 0.05  # as 1,000 independent draws give


@pytest.mark.filterwarnings("error::UserWarning")
def test_only_the_other_blocks_get_the_default_slab(no_sampler, tmp_path):
    prior = {"few": ([0, 1], Horseshoe()), "rest": (None, SPARSE)}
    jbridge.fit(X, Y > 0, "logistic", prior=prior).save(tmp_path / "run.npz")
    slab = jbridge.load(tmp_path / "run.npz").priors["slab"]
    assert np.flatnonzero(np.isfinite(slab)).tolist() == [0, 1]
    jbridge.fit(X, Y > 0, "logistic", prior=prior, slab=slab)
    with pytest.warns(UserWarning, match=r"Pass nu=jbridge.R2\(1, 2\)"):
        jbridge.fit(X, Y > 0, "logistic", prior=SPARSE.replace(nu=Gamma(1, 1)))
