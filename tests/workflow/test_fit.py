"""`fit` itself: units, default priors, its keywords, and the hard cases of each family."""

import math
import subprocess
import sys
import tracemalloc
import warnings

import jax
import numpy as np
import pytest
import scipy.sparse
import scipy.special

import jbridge
from jbridge import Beta, Flat, Gamma, InverseGamma, MixingWarning, Normal
from jbridge._src.errors import memory
from jbridge._src.fit.separation import check_separation
from tests.monte_carlo import assert_moments
from tests.workflow.common import (
    NAMES,
    SETTINGS,
    Compilations,
    assert_same_draws,
    assert_same_posterior,
    clinic,
    fitted,
    mean_and_error,
    posed,
    simulate,
)

X, Y = simulate()
LABELS = simulate("logistic")[1]


def test_every_keyword_in_users_units_matches_the_exact_gaussian_posterior():
    """At α = 2 with τ and σ² fixed, the posterior is a Gaussian that can be written down."""
    rng = np.random.default_rng(2)
    weights, offset = rng.integers(0, 4, 200), rng.normal(3, 2, 200)
    posterior = jbridge.fit(
        X,
        Y,
        names=NAMES,
        weights=weights,
        offset=offset,
        alpha=2,
        tau=0.05,
        slab=0.05,
        sigma2=9.0,
        unshrunk=["height", 1],
        unshrunk_prior=Normal([0.1, -2.0], [0.02, 1.5]),
        confounded=(),
        intercept_prior=Normal(-2.0, 0.2),
        num_samples=5000,
    )
    rows = np.repeat(np.arange(200), weights)
    design, target = np.column_stack([X, np.ones(200)])[rows], (Y - offset)[rows]
    np.testing.assert_allclose(posterior.x_scale, X[rows].std(axis=0))
    np.testing.assert_allclose(posterior.y_scale, target.std())

    shrunk = (2 / 0.05**2 + 1 / 0.05**2) * X[rows].var(axis=0) / target.var()
    prior = np.diag([shrunk[0], 1.5**-2, 0.02**-2, shrunk[3], 0])
    at_means = design.mean(axis=0)
    precision = design.T @ design / 9 + prior + np.outer(at_means, at_means) / 0.2**2
    linear = design.T @ target / 9 + prior @ [0, -2, 0.1, 0, 0] - 2 * at_means / 0.2**2
    theta = np.dstack([posterior.draws["beta"], posterior.draws["intercept"]]).reshape(-1, 5)
    white = (theta - np.linalg.solve(precision, linear)) @ np.linalg.cholesky(precision)
    error = len(white) ** -0.5  # the draws are independent
    np.testing.assert_allclose(white.mean(axis=0), 0, atol=4 * error)
    np.testing.assert_allclose(np.cov(white.T), np.eye(5), atol=4 * math.sqrt(2) * error)
    np.testing.assert_allclose(posterior.draws["sigma2"], 9.0)
    np.testing.assert_allclose(posterior.draws["tau"], 0.05)


@pytest.mark.parametrize("family", SETTINGS)
def test_draws_come_out_in_users_units(family):
    """Powers of two change no rounding, so the chains are the same to the bit."""
    X, y = simulate(family)
    x_units, y_unit = 2.0 ** np.array([20, -20, 0, 3]), 1 if family == "logistic" else 2.0**-20
    draws = jbridge.fit(X * x_units, y * y_unit, family, **SETTINGS[family]).draws
    units = {"beta": y_unit / x_units, "intercept": y_unit, "sigma2": y_unit**2, "scale": y_unit}
    assert draws.keys() == fitted(family).draws.keys()
    for name, values in fitted(family).draws.items():
        np.testing.assert_array_equal(draws[name], values * units.get(name, 1))


def test_a_large_shift_changes_only_the_intercept():
    posterior = jbridge.fit(X + np.array([1e9, 0, 0, 0]), Y + 1e9, seed=1)
    posterior.draws["intercept"] += 1e9 * (posterior.draws["beta"][..., 0] - 1)
    assert_same_posterior(posterior, fitted())


@pytest.mark.parametrize(
    ("keywords", "name", "fixed_units", "prior_units"),
    [
        ({}, "sigma2", 2, 2),
        ({"family": "quantile", "quantile": 0.9}, "scale", 1, 1),
        ({"family": "exponential_power", "power": 1.5}, "scale", 1, 1.5),
    ],
)
def test_the_noise_goes_in_in_users_units(keywords, name, fixed_units, prior_units):
    problem = posed(X, Y, **keywords, **{name: 7.0})
    unit = 1.4826 * np.median(abs(Y - np.median(Y))) if "quantile" in keywords else Y.std()
    assert problem.model().family.prior == pytest.approx(7 / unit**fixed_units)
    prior = posed(X, Y, **keywords, **{name: InverseGamma(3, 7)}).model().family.prior
    assert (prior.shape, prior.scale) == pytest.approx((3, 7 / unit**prior_units))


def test_unstandardised_with_no_intercept_is_the_papers_model():
    keywords = {"sigma2": 1, "tau": 1, "intercept": False, "standardize": False}
    posterior = jbridge.fit([[1]], [3], num_samples=10_000, **keywords)
    mean, error = mean_and_error(posterior.draws["beta"])
    assert abs(mean - 2.6737) < 4 * error  # by quadrature
    assert not posterior.draws["intercept"].any()


def test_default_priors():
    common = {"alpha": 0.5, "intercept_prior": Flat()}
    gaussian = common | {"sigma2": InverseGamma(0, 0), "slab": math.inf}
    assert fitted().priors == gaussian | {"nu": Gamma(1, 0.1)}
    assert posed(X, Y, standardize=False).priors == gaussian | {"nu": Gamma(2, 2)}
    assert posed(X, Y, unshrunk=0).priors["unshrunk_prior"] == Flat()
    noise = np.arange(len(X)) % 2  # so that no effect widens the slab
    assert posed(X, noise, "logistic").priors == common | {"nu": Gamma(1, 0.1), "slab": 2.5}
    assert posed(X, LABELS, "logistic", standardize=False).priors["slab"] == math.inf
    prior = posed(X, noise, "logistic", unshrunk=2).priors["unshrunk_prior"]
    assert (prior.loc, *prior.scale) == pytest.approx((0, 2.5 / X[:, 2].std()))


@pytest.mark.parametrize(
    ("keywords", "name", "power"),
    [({}, "sigma2", 2), ({"family": "exponential_power", "power": 1.5}, "scale", 1.5)],
)
def test_under_a_gamma_prior_wide_data_get_a_proper_prior_on_the_noise(keywords, name, power):
    prior = posed(X[:4], Y[:4], nu=Gamma(1, 1), **keywords).priors[name]
    assert (prior.shape, prior.scale) == pytest.approx((1, (0.1 * Y[:4].std()) ** power))


def test_the_priors_reported_reproduce_the_fit():
    assert_same_draws(jbridge.fit(X, Y, **fitted().priors), fitted())


def test_unshrunk_takes_names_numbers_and_whole_categories():
    frame, y = clinic()
    assert posed(frame, y, unshrunk="height").unshrunk == (3,)
    assert posed(frame, y, unshrunk=["site", 0]).unshrunk == (1, 2, 0)
    assert posed(frame, y, unshrunk=np.array(["site[west]"])).unshrunk == (2,)


def test_a_weight_of_two_is_a_repeated_row_and_zero_an_absent_one():
    repeated = jbridge.fit(np.tile(X[:100], (2, 1)), np.tile(Y[:100], 2))
    spoiled = np.where(np.arange(200) < 100, Y, 1e6)
    weighted = jbridge.fit(X, spoiled, weights=2 * (np.arange(200) < 100), seed=1)
    assert_same_posterior(weighted, repeated)


def test_an_offset_is_taken_from_y():
    offset = 10 * np.sin(np.arange(200))
    posterior = jbridge.fit(X, Y + offset, offset=offset, seed=1)
    assert_same_posterior(posterior, fitted())
    np.testing.assert_allclose(posterior.predict(), posterior.predict(X, offset=0) + offset)
    with pytest.raises(ValueError, match="fitted with an offset"):
        posterior.predict(X)


def test_trials_equal_their_rows_one_by_one():
    present = np.arange(200) < 100
    rows = jbridge.fit(
        np.tile(X[:100], (2, 1)), np.r_[LABELS[:100], LABELS[:100] * LABELS[100:]], "logistic"
    )
    successes = np.tile(LABELS[:100] * (1 + LABELS[100:]), 2)
    counts = jbridge.fit(X, successes, "logistic", trials=2, weights=present, seed=1)
    assert_same_posterior(counts, rows)
    assert counts.classes is None


def test_labels_give_the_same_fit_and_the_summary_names_class_one():
    posterior = jbridge.fit(X, np.where(LABELS, "well", "ill"), "logistic", positive="well")
    assert_same_draws(posterior, fitted("logistic"))
    assert "'well' is modelled" in str(posterior.summary())


def test_sparse_input_is_never_dense_and_gives_the_same_posterior(monkeypatch):
    thinned = X * (np.random.default_rng(3).random(X.shape) < 0.3)
    y = Y + (thinned - X) @ [3, 0, -0.2, 0]
    monkeypatch.setattr(
        "jbridge._src.fit.maximum_likelihood._MAX_SPARSE_ENTRIES", 0
    )  # as if X were large
    for kind in (scipy.sparse.csr_array, scipy.sparse.csc_array, scipy.sparse.coo_array):

        def guarded(matrix, *arguments, densify=kind.toarray, **keywords):
            assert matrix.ndim == 1 or min(matrix.shape) <= 1, "more than one column made dense"
            return densify(matrix, *arguments, **keywords)

        monkeypatch.setattr(kind, "toarray", guarded)
    posterior = jbridge.fit(scipy.sparse.csr_array(thinned), y, seed=1)
    prediction = posterior.predict(scipy.sparse.coo_array(thinned))
    posterior.summary(max_rows=2)
    posterior.log_likelihood()
    monkeypatch.undo()
    assert posterior.solver == "cg" and posterior.info["residual"].shape == (4, 1000)
    assert_same_posterior(posterior, jbridge.fit(thinned, y))
    np.testing.assert_allclose(prediction, posterior.predict(thinned))


def test_separated_classes_have_finite_means_by_default():
    posterior = jbridge.fit(X, X[:, 0] > 0, "logistic", num_samples=4000)
    # The slab is Normal(0, 2.5) on the effect of one sd, and 200 rows can pull it only so far.
    assert 5 < posterior.draws["beta"][..., 0].mean() * posterior.x_scale[0] < 15
    assert ((posterior.predict() > 0.5) == (X[:, 0] > 0)).mean() > 0.97


@pytest.mark.parametrize("shift", [0, 1e9])
def test_separation_is_reported_only_where_it_does_harm(shift):
    shifted, separated = X + shift, X[:, 0] > 0
    with pytest.warns(UserWarning, match="separable, so with no slab the posterior mean"):
        check_separation(posed(shifted, separated, "logistic", slab=math.inf))
    with pytest.raises(ValueError, match="unshrunk columns separate the classes"):
        jbridge.fit(shifted, separated, "logistic", unshrunk=0, unshrunk_prior=Flat())
    with warnings.catch_warnings(action="error"):
        check_separation(posed(shifted, separated, "logistic"))
        check_separation(posed(shifted, LABELS, "logistic", slab=math.inf))


def test_five_positives_in_five_thousand():
    X, _ = simulate(num_rows=5000)
    draws = jbridge.fit(X, np.arange(5000) < 5, "logistic", num_chains=2, num_samples=10_000).draws
    chances = scipy.special.expit(draws["beta"][:, ::20] @ X.T + draws["intercept"][:, ::20, None])
    # A flat intercept's score, 5 − Σp, has mean 0 and variance E Σp(1 − p), whatever β's prior.
    variance = (chances * (1 - chances)).sum(axis=-1).mean()
    assert_moments(chances.sum(axis=-1), 5, np.sqrt(variance))


def test_ninety_per_cent_of_new_points_fall_below_the_quantile():
    """Averaged over data sets, each of whose own coverage has an sd of √(0.09 / 200)."""
    X_new, y_new = simulate(seed=100, num_rows=50_000)
    with warnings.catch_warnings(action="ignore", category=MixingWarning):
        fits = [
            jbridge.fit(*simulate(seed=seed), "quantile", quantile=0.9, num_samples=300)
            for seed in range(20)
        ]
    coverage = np.mean([y_new < each.predict(X_new) for each in fits])
    assert abs(coverage - 0.9) < 4 * math.sqrt(0.09 / (200 * 20) + 0.09 / 50_000)


def test_residuals_of_exactly_zero_do_no_harm():
    """Nine rows in ten lie on a plane, which is then the median."""
    y = np.where(np.arange(200) % 10, X[:, 0], Y)
    posterior = jbridge.fit(X, y, "quantile", quantile=0.5)
    np.testing.assert_allclose(posterior.predict(), X[:, 0], atol=0.05)


BAD_ARGUMENTS = [
    ({"family": "gamma"}, "family must be one of .*'gaussian'"),
    ({"alpha": 0}, r"alpha must be in \(0, 2\]"),
    ({"alpha": 2.5}, r"alpha must be in \(0, 2\]"),
    ({"alpha": "half"}, "alpha must be real"),
    ({"alpha": Gamma(1, 1)}, "alpha must be a number in .* or a jbridge.Beta"),
    ({"alpha": Beta(-1, 1)}, "alpha.a must be positive"),
    ({"alpha": 1.5, "sampler": "triangle"}, r"alpha must be in \(0, 1\] for the triangle"),
    ({"nu": 1, "tau": 1}, "nu or tau, not both"),
    ({"solver": "diagonal"}, "needs the columns of X to be orthogonal"),
    ({"solver": "qr"}, "solver must be one of"),
    ({"sampler": "nuts"}, "sampler must be one of"),
    ({"sigma2": -4}, "sigma2 must be positive and finite, but is -4"),
    ({"sigma2": InverseGamma(1, -4)}, "sigma2.scale must be non-negative.*, but is -4"),
    ({"scale": 1}, 'scale does not apply to family="gaussian"'),
    ({"quantile": 0.5}, 'quantile does not apply to family="gaussian"'),
    ({"trials": 3}, 'trials does not apply to family="gaussian"'),
    ({"family": "quantile"}, "needs quantile="),
    ({"family": "quantile", "quantile": 90}, r"quantile must be in \(0, 1\), but is 90"),
    ({"family": "exponential_power", "power": 3}, r"power must be in \(0, 2\]"),
    ({"family": "logistic"}, "y must be binary .* 200 classes"),
    ({"family": "logistic", "y": np.ones(200)}, "y has only one class"),
    ({"family": "logistic", "y": LABELS, "weights": LABELS}, "y has only one class"),
    ({"family": "logistic", "y": 3 * LABELS, "trials": 2}, "successes up to trials"),
    ({"family": "logistic", "y": LABELS, "trials": 1.5}, "trials must be whole"),
    ({"weights": -np.ones(200)}, r"weights must be non-negative, but weights\[0\] is -1"),
    ({"weights": 0}, "sum of weights must be positive"),
    ({"offset": Y[1:]}, "offset must have one value for each"),
    ({"names": ["a", "b"]}, "names has 2 entries, but X has 4"),
    ({"names": NAMES, "unshrunk": "doze"}, "no column 'doze'. Did you mean 'dose'"),
    ({"unshrunk": [4]}, "no column 4"),
    ({"unshrunk": [True, False, False, False]}, "no column True"),
    ({"unshrunk": ["x1", 1]}, "'x1' twice"),
    ({"unshrunk_prior": Normal(0, 1)}, "no effect without unshrunk"),
    ({"intercept": "yes"}, "intercept must be True or False"),
    ({"y": X @ [1, 2, 3, 4]}, "X fits y exactly.* sigma2=jbridge.InverseGamma"),
    ({"num_samples": 1e3}, "num_samples must be a Python integer"),
    ({"num_chains": 0}, "num_chains must be at least 1"),
    ({"thin": 10**7}, "must be at most 2,147,483,647"),
    ({"seed": -1}, "seed must be at least 0"),
    ({"progress": "bar"}, "progress must be True or False"),
]


@pytest.mark.parametrize(("keywords", "message"), BAD_ARGUMENTS)
def test_a_bad_argument_is_named(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jbridge.fit(**{"X": X, "y": Y} | keywords)


def test_what_cannot_fit_in_memory_is_refused_before_any_work(monkeypatch):
    monkeypatch.setattr(memory, "total_bytes", lambda: 10**9)
    rng = np.random.default_rng(0)
    wide, tall = rng.normal(size=(3, 20_000)), rng.normal(size=20_000)
    with Compilations() as compilations:
        with pytest.raises(MemoryError, match=r"1,000,000,000 draws would take 288.0 GB.* thin"):
            jbridge.fit(X[:, :3], Y, num_samples=10**9)
        with pytest.raises(MemoryError, match='"cholesky", the 20,000 by 20,000 matrices'):
            jbridge.fit(wide, Y[:3], solver="cholesky")
        with pytest.raises(MemoryError, match='"wide", the 20,000 by 20,000 matrices'):
            jbridge.fit(tall, tall, solver="wide")
        with pytest.raises(MemoryError, match=r"20,000 by 20,000 dense numbers.* sparse"):
            jbridge.fit(np.broadcast_to(np.int16(1), (20_000, 20_000)), tall)
    assert compilations.count == 0


def test_a_million_thinned_sweeps_take_the_memory_of_their_draws():
    fitted()
    tracemalloc.start()
    posterior = jbridge.fit(X, Y, num_samples=250, thin=1000)  # over four chains
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert posterior.draws["beta"].shape == (4, 250, 4)
    assert peak < 3e6  # every sweep's draws would take 72 MB
    np.testing.assert_array_equal(posterior.draws["beta"][:, 0], fitted().draws["beta"][:, 999])


def test_more_data_sets_of_one_shape_compile_nothing():
    fitted()
    with Compilations() as compilations:
        for seed in range(1, 21):
            X, y = simulate(seed=seed)
            posterior = jbridge.fit(X, y, nu=Gamma(seed, 1), seed=seed, num_samples=500 + seed)
        posterior.summary().to_frame()
        posterior.predict_interval(X)
        assert compilations.count == 0
        jax.jit(lambda x: x + 1)(1.0)
    assert compilations.count == 1


def test_it_computes_in_float64_and_leaves_the_setting_alone():
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        posterior = jbridge.fit(X, Y, num_samples=500).extend(500)
        assert not jax.config.jax_enable_x64
    assert_same_draws(posterior, fitted())


def test_importing_loads_no_library_that_only_some_calls_need():
    code = (
        "import sys, jbridge, jbridge.plots; print(*{name.split('.')[0] for name in sys.modules})"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    optional = {"arviz", "blackjax", "matplotlib", "narwhals", "pandas", "sklearn", "tqdm"}
    assert "jbridge" in loaded.stdout.split() and not optional & set(loaded.stdout.split())
