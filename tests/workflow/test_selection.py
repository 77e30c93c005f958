"""`Posterior.select`, on real fits and on posteriors made by hand."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse

import jbridge
from jbridge._src.posterior.selection import select
from tests.workflow.common import SETTINGS, fitted, posed, simulate


def around(beta, sd, intercept=0.0):
    """Draws with exactly this mean."""
    noise = np.random.default_rng(0).normal(0, sd, (1, 100, len(beta)))
    return {
        "beta": beta + np.concatenate([noise, -noise]),
        "intercept": np.full((2, 100), intercept),
    }


def select_from(problem, draws, tolerance):
    return select(
        mock.Mock(_problem=problem, _record=mock.Mock(problem=problem, draws=draws)),
        tolerance,
        None,
    )


@pytest.mark.parametrize("family", SETTINGS)
def test_it_finds_the_columns_that_matter(family):
    selection = fitted(family).select(tolerance=4)
    assert selection.names == ("dose", "height")
    assert selection.beta[1] == selection.beta[3] == 0


def test_the_coefficients_are_the_projection_of_the_mean_fit():
    """In the metric of X's rows, and of four more whose columns are uncorrelated."""
    posterior, X = fitted(), simulate()[0]
    design = np.column_stack([X, np.ones(200)])
    metric = design.T @ design + 4 * np.diag(design.var(axis=0))
    theta = np.dstack([posterior.draws["beta"], posterior.draws["intercept"]]).reshape(-1, 5)

    def project(places):
        result = np.zeros(5)
        result[places] = np.linalg.solve(metric[places][:, places], metric[places] @ theta.mean(0))
        return result

    selection = posterior.select(tolerance=4)
    np.testing.assert_allclose([*selection.beta, selection.intercept], project([0, 2, 4]))

    # The height column goes just where the tolerance passes its share of the loss.
    gap = project([0, 4]) - theta.mean(axis=0)
    share = gap @ metric @ gap / (metric * np.cov(theta.T, ddof=0)).sum()
    assert posterior.select(0.999 * share).names == ("dose", "height")
    assert posterior.select(1.001 * share).names == ("dose",)


def test_with_more_columns_than_rows_it_does_not_chase_the_noise():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 300))
    posterior = jbridge.fit(X, X[:, :3] @ [4, -4, 3] + rng.normal(size=60), num_chains=1)
    assert sorted(posterior.select().names) == ["x0", "x1", "x2"]


@pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")
def test_a_few_of_many_correlated_columns_speak_for_the_rest():
    """As with genes, the signal is spread over more columns than there are rows."""
    rng = np.random.default_rng(0)
    causes = rng.normal(size=(1060, 4))
    X = causes @ rng.normal(size=(4, 1500)) + rng.normal(size=(1060, 1500))
    y = causes.sum(axis=1) + rng.normal(size=1060)
    posterior = jbridge.fit(X[:60], y[:60], num_chains=1)
    names, beta, intercept = posterior.select()
    whole, few = (
        np.mean((x - y[60:]) ** 2) for x in (posterior.predict(X[60:]), X[60:] @ beta + intercept)
    )
    assert 0 < len(names) < 15 and few < y.var() / 2 and whole < few


def test_on_wide_data_a_sparse_design_gives_the_same_selection():
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(20, 1)) + rng.normal(size=(20, 50))).clip(min=0)
    draws, y = around(rng.standard_t(2, 50), 0.3), rng.normal(size=20)
    dense, sparse = (select_from(posed(x, y), draws, 0.5) for x in (X, scipy.sparse.csr_array(X)))
    assert dense.names == sparse.names and 0 < len(dense.names) < 50
    np.testing.assert_allclose(dense.beta, sparse.beta)


def test_the_tolerance_runs_from_every_column_to_none():
    everything = fitted().select(1e-12)
    with pytest.warns(UserWarning, match="chose no shrunk column"):
        nothing = fitted().select(1e12)
    np.testing.assert_allclose(everything.beta, fitted().draws["beta"].mean(axis=(0, 1)))
    assert nothing.names == () and nothing.intercept == pytest.approx(fitted().predict().mean())


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("intercept", [True, False])
def test_a_decoy_is_dropped_and_an_unshrunk_column_kept(convert, intercept):
    """Column 2 is nearly the sum of the true ones, so it enters first."""
    X = np.random.default_rng(1).normal(size=(200, 20))
    X[:, 2] = X[:, 0] + X[:, 1] + 0.3 * X[:, 2]
    beta = np.r_[1.0, 1.0, np.zeros(18)]
    problem = posed(convert(X), X @ beta, intercept=intercept, unshrunk=9)
    selection = select_from(problem, around(beta, 1e-3, 5.0 * intercept), tolerance=1)
    assert sorted(selection.names) == ["x0", "x1", "x9"]
    np.testing.assert_allclose(
        [*selection.beta, selection.intercept], [*beta, 5 * intercept], atol=1e-9
    )
