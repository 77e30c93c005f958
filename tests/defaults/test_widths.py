"""The default slab, and the default priors of unshrunk columns."""

import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm

import jbridge
from tests.defaults.common import assert_agrees, posed
from tests.monte_carlo import assert_moments, grid_moments

pytestmark = pytest.mark.filterwarnings("error")


def rare_drug():
    """Ten of 1,000 are exposed, and none of them is among the 60 with the event."""
    rng = np.random.default_rng(0)
    X, y = np.column_stack([np.arange(1000) < 10, rng.normal(size=1000)]), np.arange(1000) >= 940
    return X, y


def test_a_rare_indicators_prior_is_for_1_against_0():
    def log_density(level, effect):
        others = 60 * level - 990 * np.logaddexp(0, level)
        return others - 10 * np.logaddexp(0, level + effect) - effect**2 / (2 * 2.5**2)

    X, y = rare_drug()
    X[:, 1] = np.arange(1000) % 2  # balanced in both groups, so it hardly matters
    posterior = jbridge.fit(X, y, "logistic", unshrunk=0, tau=1e-3)
    mean, sd = grid_moments(log_density, np.linspace(-4, -2, 201), np.linspace(-14, 6, 401))
    assert_moments(posterior.draws["beta"][..., 0], mean[1], sd[1])


def widths_of(problem):
    return problem.column_priors["slab"] * problem.scaling.beta_scale


@pytest.mark.parametrize("family", ["logistic", "poisson", "cox"])
@pytest.mark.parametrize(("zero", "one"), [(0, 1), (1, 0), (1, 2), (0, 100)])
def test_so_is_a_shrunk_ones_slab_however_it_is_coded(family, zero, one):
    X, y = rare_drug()
    X[:, 0], options = np.where(X[:, 0], one, zero), {"event": y} if family == "cox" else {}
    y = np.random.default_rng(0).uniform(size=1000) if options else y
    widths = widths_of(posed(X, y, family, **options))
    np.testing.assert_allclose(widths, [2.5 / abs(one - zero), 2.5 / X[:, 1].std()])


def test_and_as_a_factor_or_in_a_sparse_matrix():
    X, y = rare_drug()
    assert widths_of(posed(scipy.sparse.csr_array(X), y, "logistic"))[0] == pytest.approx(2.5)
    table = {"drug": np.where(X[:, 0], "yes", "no"), "x": X[:, 1]}
    # Each level has its own effect, and the two differ by 2.5.
    assert widths_of(posed(table, y, "logistic"))[0] == pytest.approx(2.5 / np.sqrt(2))
    problem = posed(table, y, "logistic", unshrunk="drug")
    assert problem.priors["unshrunk_prior"].scale == pytest.approx([2.5])


@pytest.mark.parametrize("unshrunk", [None, 0])
def test_a_huge_effect_that_is_well_determined_is_left_alone(unshrunk):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 2))
    y = 12 * X[:, 0] + rng.logistic(size=1000) > 0
    posterior = jbridge.fit(X, y, "logistic", unshrunk=unshrunk)
    assert_agrees(posterior, sm.Logit(y, sm.add_constant(X)).fit(disp=0), [0])

    again = posed(X, y, "logistic", unshrunk=unshrunk, **posterior.priors).model().columns
    np.testing.assert_allclose(again.precision, posterior._problem.model().columns.precision)


@pytest.mark.parametrize("unshrunk", [None, 0])
def test_separable_classes_keep_the_plain_width(unshrunk):
    X = np.random.default_rng(0).normal(size=(1000, 2))
    problem = posed(X, X[:, 0] > 0, "logistic", unshrunk=unshrunk)
    assert problem.priors["slab"] == 2.5
    np.testing.assert_allclose(problem.model().columns.precision[:2], 2.5**-2)


def test_a_slab_needs_one_width_or_one_for_each_column():
    X, y = rare_drug()
    with pytest.raises(ValueError, match=r"slab must have shape \(2,\)"):
        jbridge.fit(X, y, "logistic", slab=[1, 2, 3])
    model = jbridge.logistic_model(X, 1.0 * y, slab=np.array([1, 2]))
    np.testing.assert_allclose(model.columns.precision, [1, 0.25])
