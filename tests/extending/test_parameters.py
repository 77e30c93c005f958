"""Parameters of any shape and support, which everything handles from their declarations."""

import functools

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from scipy import special, stats

import jbridge
from jbridge import Parameter
from tests.monte_carlo import assert_moments, grid_moments
from tests.workflow.common import assert_same_draws

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
matplotlib.use("agg")


class Grades(jbridge.Family):
    """Three ordered classes, with flat cutpoints and no augmentation."""

    def parameters(self):
        return (Parameter("cutpoints", (2,), "ordered", shift=-1, labels=("a|b", "b|c")),)

    def log_prior(self, position):
        return 0.0

    def takes_labels(self, given):
        return True

    def log_likelihood(self, eta, y, values):
        below = jax.nn.sigmoid(values["cutpoints"][None, :] - eta[:, None])
        chances = jnp.diff(below, prepend=0, append=1)
        return jnp.log(chances[jnp.arange(len(y)), y.astype(int)])

    def mean(self, eta, values):
        return jax.nn.sigmoid(eta[:, None] - values["cutpoints"][None, :]).sum(axis=1)

    def simulate(self, rng, eta, values):
        return np.searchsorted(values["cutpoints"], rng.logistic(eta))


X = 5 + 2 * np.linspace(-1.6, 1.6, 12)  # far from zero, so that centring moves the cutpoints
GRADES = np.array(list("aabacbabcbcc"))
CODES = np.unique(GRADES, return_inverse=True)[1]
WALKS = jbridge.sweep(jbridge.moves.Hyperparameters(), jbridge.moves.RandomWalk("beta"))


@functools.cache
def graded(num_samples=10_000):
    return jbridge.fit(
        X, GRADES, Grades(), alpha=2, tau=2.0, sampler=WALKS, num_samples=num_samples
    )


def chances(eta, cutpoints):
    return np.diff(special.expit(cutpoints[..., None, :] - eta[..., None]), prepend=0, append=1)


def test_cutpoints_follow_the_centring_and_match_quadrature():
    def log_density(beta, first, log_gap):  # `first` is the first cutpoint at x = 5
        cutpoints = np.stack([first, first + np.exp(log_gap)], axis=-1)
        each = chances(beta[..., None] * (X - 5), cutpoints)[..., np.arange(12), CODES]
        return np.log(each + 1e-300).sum(axis=-1) - (beta * X.std() / 2) ** 2 + log_gap

    draws = graded().draws
    beta, cutpoints = draws["beta"][..., 0], draws["cutpoints"]
    ours = np.dstack([beta, cutpoints[..., 0] - 5 * beta, np.log(np.diff(cutpoints))])
    axes = np.linspace(-1.5, 3, 60), np.linspace(-8, 4, 60), np.linspace(-3, 3, 60)
    assert_moments(ours, *grid_moments(log_density, *axes))
    assert not draws["intercept"].any()

    expected = chances(beta[..., None] * X, cutpoints)
    np.testing.assert_allclose(np.exp(graded().log_likelihood()), expected[..., range(12), CODES])
    np.testing.assert_allclose(graded().predict(X), expected.mean(axis=(0, 1)) @ [0, 1, 2])
    errors = graded().predict_draws() - expected @ [0, 1, 2]
    assert abs(errors.mean()) < 4 * stats.sem(errors.ravel())


def test_a_vector_is_summarised_plotted_exported_and_saved_by_its_labels(tmp_path):
    names, whole = ["cutpoints[a|b]", "cutpoints[b|c]"], graded()
    graded(4000).save(tmp_path / "run")
    assert_same_draws(jbridge.load(tmp_path / "run", family=Grades()).extend(6000), whole)

    whole.save(tmp_path / "run")
    loaded, second = jbridge.load(tmp_path / "run"), whole.draws["cutpoints"][..., 1]
    assert list(loaded.summary().to_frame().index) == ["x0", *names]
    assert loaded.summary()[names[1]]["mean"] == pytest.approx(second.mean())
    assert "Classes: 'a', 'b', 'c'\n" in str(loaded.summary())
    figure = jbridge.plots.traces(loaded, "cutpoints")
    assert [axes.get_title() for axes in figure.axes] == names
    exported = loaded.to_arviz(log_likelihood=False)["posterior"]["cutpoints"]
    np.testing.assert_array_equal(exported.sel(cutpoints_dim_0="b|c"), second)


class Bystanders(jbridge.Prior):
    """A fixed normal prior, beside parameters that the data say nothing about."""

    def parameters(self):
        return (
            Parameter("shares", (3,), "simplex"),
            Parameter("level", (), (2, 5)),
            Parameter("point", (2,), lambda x: (x**2).sum() < 4),
            Parameter("table", (2, 2)),
            Parameter("own", ("shrunk",), "positive"),
        )

    def log_prior(self, position):
        dirichlet = jnp.log(position["shares"]) @ jnp.array([1.0, 2.0, 4.0])
        return dirichlet - (position["table"] ** 2).sum() / 2 - position["own"].sum()

    def log_density(self, beta, position):
        return -(beta**2) / 2

    def draw_precision(self, key, beta, position):
        return 1.0


def test_every_support_is_walked_with_its_jacobian():
    design = np.column_stack([X, X**2, X**3])
    options = {"names": list("abc"), "unshrunk": "b", "num_samples": 10_000}
    posterior = jbridge.fit(design, CODES, prior=Bystanders(), **options)
    draws, shares = posterior.draws, stats.dirichlet([2, 3, 5])
    assert_moments(draws["shares"], shares.mean(), shares.var() ** 0.5)
    assert_moments(draws["level"], 3.5, 3 / 12**0.5)
    assert_moments(draws["point"], np.zeros(2), np.ones(2))  # uniform on a disc of radius 2
    assert_moments(draws["table"], np.zeros((2, 2)), np.ones((2, 2)))
    assert_moments(draws["own"], np.ones(2), np.ones(2))
    assert {"table[1, 0]", "own[a]", "own[c]"} < set(posterior.summary().to_frame().index)
    assert list(posterior.to_arviz()["posterior"]["own"]["shrunk"]) == ["a", "c"]


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: Parameter("a/b"), "must be an identifier"),
        (lambda: Parameter("a", (0,)), "Each axis of a must be at least 1"),
        (lambda: Parameter("a", (), "negative"), "support of a must be one of"),
        (lambda: Parameter("a", (), "ordered"), "needs a shape"),
        (lambda: Parameter("a", (), (0, np.inf)), "must be finite"),
        (lambda: Parameter("a", (2,), labels=("x", "x")), "a distinct label each"),
    ],
)
def test_a_bad_declaration_is_named(declare, message):
    with pytest.raises(ValueError, match=message):
        declare()


def test_a_start_outside_the_support_is_named():
    model, start = jbridge.model(X, CODES, Grades(), tau=1.0), {"beta": [0.0], "cutpoints": [1, 0]}
    with pytest.raises(ValueError, match="cutpoints must be finite and increasing"):
        WALKS.init(start, model)
    assert jbridge.logdensity(model, start) == -np.inf
