"""Factors with many levels cost in proportion to them, and get the same answers."""

import tracemalloc
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jbridge
from jbridge._src.posterior import new_levels, projection, pseudo_rows
from jbridge._src.posterior.selection import select
from tests.workflow.common import posed

RANDOM = {"prior": {"site": ("site", jbridge.priors.Bridge(alpha=2))}}


def table(num_levels):
    """With a column that the sites determine, and factors that cross and nest them."""
    rng, site = np.random.default_rng(0), np.arange(4 * num_levels) % num_levels
    factors = {"site": site, "rater": rng.permutation(site) // 2, "town": site % 4}
    numbers = {"dose": rng.normal(size=len(site)) + 100, "height": np.sin(site)}
    frame = pd.DataFrame(numbers | {name: pd.Categorical(x) for name, x in factors.items()})
    return frame, rng.normal(size=len(site))


def posterior_of(problem, sd):
    rng = np.random.default_rng(1)
    beta = rng.normal(size=problem.width) + rng.normal(0, sd, (2, 5, problem.width))
    draws = {"beta": beta, "intercept": -beta @ problem.scaling.x_centre}
    return mock.Mock(_problem=problem, _record=mock.Mock(problem=problem, draws=draws))


@pytest.mark.filterwarnings("ignore:select chose no", "ignore:The other columns determine")
@pytest.mark.parametrize("keywords", [RANDOM, {}, {"intercept": False}, {"unshrunk": "height"}])
@pytest.mark.parametrize(("tolerance", "size"), [(1e-9, None), (0.5, None), (8, None), (1, 3)])
def test_keeping_a_factor_sparse_changes_no_selection(keywords, tolerance, size, monkeypatch):
    posterior = posterior_of(posed(*table(30), **keywords), 0.3)
    dense = select(posterior, tolerance, size)
    monkeypatch.setattr(projection, "WIDE", 5)
    sparse = select(posterior, tolerance, size)
    assert sparse.names == dense.names
    assert list(sparse.path["entered"]) == list(dense.path["entered"])
    for ours, expected in zip(
        *((x.beta, x.intercept, x.loss, x.path["loss"]) for x in (sparse, dense)), strict=True
    ):
        np.testing.assert_allclose(ours, expected, atol=1e-9)


@pytest.mark.parametrize("keywords", [RANDOM, {}])
def test_selecting_thousands_of_levels_takes_memory_in_proportion(keywords):
    peaks = []
    for num_levels in (1000, 3000):
        posterior = posterior_of(posed(*table(num_levels), **keywords), 0.01)
        tracemalloc.start()
        selection = select(posterior, 0.5, None)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert {"site[1]", "rater[1]"} <= set(selection.names)
    assert peaks[1] < 4 * peaks[0] and peaks[1] < 8 * 3000**2 / 4


def test_a_sparse_designs_chance_correlation_needs_no_pairs_of_rows():
    rng = np.random.default_rng(0)
    X, shares = rng.normal(size=(50, 8)) * (rng.random((50, 8)) < 0.3), rng.dirichlet(np.ones(50))
    X[:, 0] += 1e6
    centred = X - shares @ X
    products = centred @ centred.T
    np.testing.assert_allclose(
        pseudo_rows._by_columns(scipy.sparse.csr_array(X), shares @ X, shares),
        [shares @ products**2 @ shares, shares @ products.diagonal() ** 2],
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_known_levels_are_not_gone_through_for_each_unseen_one(family, no_sampler):
    frame, y = table(6)
    posterior = jbridge.fit(frame[["site", "dose"]], 1 * (y > 0), family, num_samples=100, **RANDOM)
    calls = []
    for sites in (6, np.arange(24) + 6):
        with mock.patch.object(new_levels, "source_of", wraps=new_levels.source_of) as source_of:
            posterior.predict(frame.assign(site=sites), new_levels="prior")
        calls.append(source_of.call_count)
    assert calls[0] == calls[1] > 0


@pytest.mark.parametrize(
    "keywords",
    [
        {"prior": jbridge.priors.Horseshoe(expected_nonzero=2), "standardize": False},
        {"nu": jbridge.R2(1, 2), "precision": np.linspace(1, 9, 24), "unshrunk": "dose"},
        {"family": "multinomial", "slab": np.arange(1.0, 7), "unshrunk": "dose"},
        {"family": "poisson", "weights": np.arange(24) % 5, **RANDOM},
    ],
)
def test_new_levels_have_the_models_prior_without_building_it(keywords):
    problem = posed(table(6)[0][["dose", "site"]], np.arange(24) // 8, **keywords)
    with jax.enable_x64(True):
        model, slabs = problem.model(), new_levels._shrunk_columns(problem)[1]
        prior = new_levels._as_sampled(problem, len(slabs))
    np.testing.assert_allclose(slabs, np.asarray(model.columns.precision)[model.columns.shrunk])
    jax.tree.map(np.testing.assert_allclose, prior, model.prior)
