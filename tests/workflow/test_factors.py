"""Every level is shrunk alike, and differences from the first are what is reported."""

import functools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy import stats

import jbridge
from jbridge._src.tables import encoding
from tests.monte_carlo import z_limit
from tests.workflow.common import assert_same_draws, clinic, mean_and_error, posed

FRAME, Y = clinic()
LEVELS = ["east", "north", "west"]


@functools.cache
def fitted():
    return jbridge.fit(FRAME, Y)


def sites(first="A"):
    """Twenty sites, of which one is 1.5 higher."""
    rng, codes = np.random.default_rng(0), np.arange(300) % 20
    labels = np.array([first, *"BCDEFGHIJKLMNOPQRST"])
    return pd.DataFrame({"site": labels[codes]}), 1.5 * (codes == 0) + rng.normal(size=300)


@pytest.mark.parametrize("standardize", [True, False])
def test_it_matches_the_exact_gaussian_posterior(standardize):
    """At α = 2 with τ and σ² fixed, and a Normal prior on the intercept, which sees the coding."""
    options = {"alpha": 2, "tau": 0.1, "sigma2": 4.0, "intercept_prior": jbridge.Normal(1, 0.2)}
    posterior = jbridge.fit(FRAME, Y, standardize=standardize, sampler="stable", **options)
    X = np.column_stack([FRAME.dose, FRAME.height, *(FRAME.site == x for x in LEVELS)])
    variance = np.r_[X[:, :2].var(axis=0), [X[:, 2:].var(axis=0).mean()] * 3]
    shrunk = 2 / 0.1**2 * (variance / Y.var() if standardize else np.ones(5))
    design = np.column_stack([X - standardize * X.mean(axis=0), np.ones(len(X))])
    covariance = np.linalg.inv(design.T @ design / 4 + np.diag([*shrunk, 25]))
    mean = covariance @ (design.T @ Y / 4 + np.eye(6)[5] * 25)

    effects = posterior.level_effects("site")
    own = np.dstack([posterior.draws["beta"][..., [0, 3]], *effects.values()]).reshape(-1, 5)
    level = posterior.draws["intercept"].ravel() - own[:, 2] + standardize * own @ X.mean(axis=0)
    white = np.linalg.solve(
        np.linalg.cholesky(covariance), (np.column_stack([own, level]) - mean).T
    )
    assert list(effects) == LEVELS and abs(white.mean(axis=1)).max() < 4 / 4000**0.5
    np.testing.assert_allclose(np.cov(white), np.eye(6), atol=4 * (2 / 4000) ** 0.5)

    grid, density = posterior.marginal("site[west]", max_draws=5)
    contrast = np.array([0, 0, -1, 0, 1, 0])
    exact = stats.norm.pdf(grid, contrast @ mean, np.sqrt(contrast @ covariance @ contrast))
    np.testing.assert_allclose(density, exact, atol=1e-6)


def test_renaming_a_level_changes_nothing():
    def against_the_rest(first):
        frame, y = sites(first)
        means = jbridge.fit(frame, y).predict_draws(frame[:20], noise=False)
        return mean_and_error((means[..., 0] - means[..., 1:].mean(axis=-1))[..., None])

    (a, a_error), (z, z_error) = against_the_rest("A"), against_the_rest("Z")
    assert abs(a - z) < z_limit(1) * np.hypot(a_error, z_error) and a > 1


def test_nor_does_it_change_the_classical_estimate_or_the_selection():
    tables = [sites("A"), sites("Z")]
    first, second = (jbridge.classical(*x, nu=[0.5, 2.0]).predict(x[0]) for x in tables)
    np.testing.assert_allclose(first, second, atol=1e-6)  # EM stops at about 10⁻⁸
    assert first[0] - first[1:20].mean() > 1
    assert all(len(jbridge.fit(*table).select().names) == 19 for table in tables)


def test_what_is_reported_keeps_its_names_and_shapes():
    posterior = fitted()
    assert posterior.names == ("dose", "site[north]", "site[west]", "height")
    assert set(posterior.draws) == {"beta", "intercept", "sigma2", "tau", "nu", "alpha"}
    assert posterior.x_scale[1] == posterior.x_scale[2]
    effects = posterior.level_effects("site")
    np.testing.assert_allclose(effects["west"] - effects["east"], posterior.draws["beta"][..., 2])
    assert abs(effects["east"].mean()) < 1 and effects["west"].mean() > 4
    with pytest.raises(ValueError, match=r"'dose' is not a factor.* 'site'"):
        posterior.level_effects("dose")


def test_a_factor_is_selected_whole():
    names, beta, _ = fitted().select()
    assert {"site[north]", "site[west]"} <= set(names) and beta[1] != 0


def test_it_is_saved_and_extended_exactly(tmp_path):
    jbridge.fit(FRAME, Y, num_samples=400).save(tmp_path / "run")
    longer = jbridge.load(tmp_path / "run").extend(600)
    assert_same_draws(longer, fitted())
    np.testing.assert_equal(longer.level_effects("site"), fitted().level_effects("site"))


@pytest.mark.parametrize("options", [{"solver": "diagonal"}, {"unshrunk": "site[west]"}])
def test_the_first_level_stays_the_baseline_where_it_must(options):
    problem = posed(FRAME, Y, **options)
    assert problem.scaling.width == 4
    assert problem.scaling.x_scale[2] == pytest.approx((FRAME.site == "west").std(ddof=0))


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
@pytest.mark.parametrize("options", [{}, {"penalty": lambda t: t**0.5, "tau": 0.05, "thin": 5}])
def test_a_marginal_density_has_the_moments_of_the_draws(options):
    posterior = jbridge.fit(FRAME, Y, **options)
    grid, density = posterior.marginal("site[north]", max_draws=4000)
    for power in (1, 2):
        mean, error = mean_and_error(posterior.draws["beta"][..., [1]] ** power)
        assert abs(np.trapezoid(density * grid**power, grid) - mean) < z_limit(2) * error


def test_a_large_frame_of_factors_stays_sparse_unless_the_sampler_needs_it_dense(monkeypatch):
    frame, y = sites()
    dense = posed(frame, y)
    monkeypatch.setattr(encoding, "_MAX_DENSE_ENTRIES", 1000)
    sparse = posed(frame, y)
    assert isinstance(sparse.data.X, scipy.sparse.csr_array)
    design = sparse.scaling.design(sparse.data.X)
    expected = dense.scaling.design(dense.data.X)
    np.testing.assert_allclose((design.matrix.toarray() - design.centre) / design.scale, expected)
    np.testing.assert_array_equal(posed(frame, y, solver="cholesky").data.X, dense.data.X)
