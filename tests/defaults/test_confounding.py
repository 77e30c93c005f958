"""An unshrunk treatment, whose confounders are shrunk."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy import stats

import jbridge
from experiments.confounding import DESIGNS, intervals, simulate
from jbridge._src.fit import propagation
from jbridge.priors import Bridge
from tests.defaults.common import posed

SHORT = {"num_chains": 1, "num_warmup": 150, "num_samples": 400}


@pytest.mark.parametrize("name", ["p = 30, strong", "p = 200, strong", "logistic", "Cox"])
def test_intervals_cover(name):
    """Coverage of 88% would fail this once in a thousand."""
    assert intervals(DESIGNS[name], 30, **SHORT)[0].sum() >= stats.binom.ppf(1e-3, 30, 0.88)


def test_they_do_not_without_the_guard():
    assert intervals(DESIGNS["p = 30, strong"], 30, confounded=(), **SHORT)[0].mean() < 0.5


def test_they_are_no_wider_if_the_treatment_is_randomised():
    design = DESIGNS["p = 200, randomised"]
    guarded, plain = (intervals(design, 10, confounded=x, **SHORT)[1] for x in (None, ()))
    assert guarded.mean() < 1.1 * plain.mean()


@pytest.mark.parametrize("width", [10, 100])
def test_a_rows_own_value_hardly_moves_its_held_out_fit(width):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=(60, width)), np.ones(60)])
    y, is_fixed = (
        0.6 * (X[:, 0] + X[:, 1]) + 0.5 * rng.normal(size=60),
        np.arange(width + 1) == width,
    )
    own, whole = [], []
    for row in range(10):
        fits = [
            propagation.regress(X.__getitem__, y + x * np.eye(60)[row], np.ones(60), is_fixed, 0)
            for x in (-0.3, 0.3)
        ]
        own.append(fits[1].held_out[row] - fits[0].held_out[row])
        whole.append(X[row, :-1] @ (fits[1].coefficients - fits[0].coefficients))
    assert abs(np.mean(own)) < np.mean(whole) / 3
    # Within two standard errors of least squares on the two columns that matter.
    oracle = np.linalg.lstsq(X[:, [0, 1, -1]], y)[0][:2]
    np.testing.assert_allclose(fits[0].coefficients, np.pad(oracle, (0, width - 2)), atol=60**-0.5)


def confounded_table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=200), "clinic": rng.choice(list("abcdef"), 200)})
    frame["dose"] = np.exp(0.4 * frame.x + 0.3 * rng.normal(size=200))
    frame["arm"] = np.where(frame.x + rng.normal(size=200) > 0, "u", rng.choice(["v", "w"], 200))
    return frame.assign(y=frame.dose + frame.x + rng.normal(size=200))


def confounders(problem):
    weights = problem.guard.coefficients[0, : problem.width]
    return {problem.coefficient_names[j] for j in np.flatnonzero(weights)}


@pytest.mark.filterwarnings("error")
def test_what_is_built_from_the_treatment_is_no_confounder():
    frame, blocks = confounded_table(), {"clinics": ("clinic", Bridge(alpha=2))}
    formula = "y ~ dose * x + log(dose) + clinic + dose:clinic"
    assert confounders(posed(formula, frame, unshrunk="dose", prior=blocks)) == {"x"}
    assert confounders(posed("y ~ arm + x", frame, unshrunk="arm[v]")) == {"x"}
    dose = frame.dose - 1
    X = np.column_stack([dose, frame.x, dose**2, dose * frame.x, dose**3])
    assert confounders(posed(X, frame.y, unshrunk=0)) == {"x1"}


def test_confounded_names_fewer():
    frame, both = confounded_table(), ["dose", "arm"]
    assert len(posed(frame, "y", unshrunk=both).guarded) == 3
    assert len(posed(frame, "y", unshrunk=both, confounded="dose").guarded) == 1
    assert not posed(frame, "y", unshrunk=both, confounded=()).guard
    assert not posed(frame, "y", unshrunk=both, standardize=False).guard
    with pytest.raises(ValueError, match="add 'x' to unshrunk"):
        jbridge.fit(frame, "y", unshrunk=both, confounded="x")
    with pytest.raises(ValueError, match="confounded needs standardize"):
        jbridge.fit(frame, "y", unshrunk=both, confounded="dose", standardize=False)


def test_sparse_and_repeated_rows_get_the_same_guard():
    X, y, *_ = simulate(DESIGNS["p = 30, strong"], 0)
    weights = np.arange(100) % 3
    rows = np.repeat(np.arange(100), weights)
    weighted = posed(scipy.sparse.csr_array(X), y, weights=weights, unshrunk=0).guard
    repeated = posed(X[rows], y[rows], unshrunk=0).guard
    np.testing.assert_allclose(weighted.coefficients, repeated.coefficients, atol=1e-8)
    each = np.repeat(weighted.fits, weights[weights > 0], axis=0)
    np.testing.assert_allclose(each, repeated.fits, atol=1e-8)


def test_a_treatment_that_the_others_determine_has_a_wide_finite_interval():
    X, y, *_ = simulate(DESIGNS["p = 30, strong"], 0)
    X[:, 0] = X[:, 1] + X[:, 2]
    with pytest.warns(UserWarning, match="determine 'x0', whose effect cannot be told apart"):
        posterior = jbridge.fit(X, y, unshrunk=0, **SHORT)
    assert 1 < posterior.draws["beta"][..., 0].std() < 5


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
def test_a_guarded_run_is_saved_and_goes_on(tmp_path):
    X, y, *_ = simulate(DESIGNS["p = 30, strong"], 0)
    X[:, 30] = (X[:, 29] + 9) ** 2
    X[:, 29] += 9
    whole = jbridge.fit(X, y, unshrunk=0, **SHORT)
    assert whole._problem.scaling.shears
    assert set(whole.draws) == {"beta", "intercept", "sigma2", "tau", "nu", "alpha"}
    jbridge.fit(X, y, unshrunk=0, **SHORT | {"num_samples": 300}).save(tmp_path / "run.npz")
    extended = jbridge.load(tmp_path / "run.npz").extend(100)
    np.testing.assert_array_equal(extended.draws["beta"], whole.draws["beta"])
