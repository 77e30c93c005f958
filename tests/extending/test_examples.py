"""A user's family, prior and move, through `fit`, a file and `extend`, against quadrature."""

import ast
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jbridge
from examples import own_family, own_move, own_prior
from examples.own_family import LogisticErrors
from examples.own_move import Trade
from examples.own_prior import StudentPrior
from tests.monte_carlo import assert_moments, cusp_grid, grid_moments
from tests.stand_in import stand_in
from tests.workflow.common import assert_same_draws

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")

X = np.array([[1, 0.9], [0.5, 0.7], [-1, -0.6], [0.2, -0.1], [1.5, 1.2], [-0.3, 0.4]])
Y = np.array([2.1, 0.4, -1.7, 0.9, 2.2, -0.8])
WEIGHTS, OFFSET = np.array([1, 2, 0.5, 0, 1, 3]), np.linspace(-3, 4, 6)
PLAIN = {"standardize": False, "intercept": False}
FITS = {
    # In units far from 1, so that a slip in scaling shows.
    "family": (
        (4 * X[:, 0], 10 * Y),
        {"family": LogisticErrors(3.0), "alpha": 1, "tau": 0.5, "intercept": False}
        | {"weights": WEIGHTS, "offset": OFFSET},
    ),
    "prior": ((X[:, 0], Y), {"prior": StudentPrior(), "sigma2": 2.0, **PLAIN}),
    "sampler": ((X, Y), {"sampler": own_move.sampler, "tau": 0.3, "sigma2": 0.3, **PLAIN}),
}


def fit(name, num_samples):
    arguments, keywords = FITS[name]
    return jbridge.fit(*arguments, **keywords, num_samples=num_samples)


def check_family(posterior):
    x, y = FITS["family"][0]
    x_sd, y_sd = (np.cov(each, aweights=WEIGHTS, ddof=0) ** 0.5 for each in (x, y - OFFSET))

    def log_density(beta, log_spread):
        mean, spread = beta[..., None] * x + OFFSET, np.exp(log_spread)[..., None]
        prior = -abs(beta) * x_sd / y_sd / 0.5 - (log_spread - np.log(3)) ** 2 / 2
        return stats.logistic.logpdf(y, mean, spread) @ WEIGHTS + prior

    draws = np.dstack([posterior.draws["beta"], np.log(posterior.draws["spread"])])
    assert_moments(draws, *grid_moments(log_density, cusp_grid(20), np.linspace(-1, 5, 201)))
    assert posterior.summary()["spread"]["mean"] == pytest.approx(posterior.draws["spread"].mean())

    mean, spread = posterior.draws["beta"] * x + OFFSET, posterior.draws["spread"][..., None]
    np.testing.assert_allclose(posterior.predict(), mean.mean(axis=(0, 1)))
    expected = WEIGHTS * stats.logistic.logpdf(y, mean, spread)
    np.testing.assert_allclose(posterior.log_likelihood(), expected, atol=1e-10)
    standard = (posterior.predict_draws() - mean) / spread
    assert stats.kstest(standard.ravel(), "logistic").pvalue > 1e-4


def check_prior(posterior):
    def log_density(beta, log_width):
        prior = stats.t.logpdf(beta, 3, scale=np.exp(log_width)) - np.log(np.cosh(log_width))
        return prior - ((Y - beta[..., None] * X[:, 0]) ** 2).sum(axis=-1) / 4

    draws = np.dstack([posterior.draws["beta"], np.log(posterior.draws["width"])])
    axes = 7 * np.linspace(-1, 1, 2001) ** 7, np.linspace(-14, 10, 301)
    mean, sd = grid_moments(log_density, *axes)
    assert_moments(draws, mean, sd)
    assert "beta ~ StudentPrior(df=3.0)" in str(posterior.summary())
    grid, density = posterior.marginal(0)
    # Averaging conditional densities has less error than the draws' own mean.
    assert abs(np.trapezoid(grid * density, grid) - mean[0]) < 4 * sd[0] / 2000**0.5


def check_sampler(posterior):
    def log_density(first, second):
        beta = np.stack([first, second], axis=-1)
        return -((Y - beta @ X.T) ** 2).sum(-1) / 0.6 - np.sqrt(abs(beta) / 0.3).sum(-1)

    assert_moments(posterior.draws["beta"], *grid_moments(log_density, cusp_grid(8), cusp_grid(8)))
    assert abs(posterior.info["trade_acceptance"].mean() - 0.3) < 0.07  # half the way to 0.44
    assert posterior.sampler == "trading" and "trading (your own)" in str(posterior.summary())


@pytest.mark.parametrize(
    ("name", "check"),
    [("family", check_family), ("prior", check_prior), ("sampler", check_sampler)],
)
def test_it_is_fitted_saved_and_extended_and_matches_quadrature(name, check, tmp_path):
    path, own, first = tmp_path / "run.npz", FITS[name][1][name], fit(name, 100)
    first.save(path)
    jbridge.load(path).save(path)  # without the object, and nothing is lost
    with np.load(path, allow_pickle=False) as file:
        assert json.loads(file["header"].tobytes())["version"] == 3
    assert str(jbridge.load(path).summary()) == str(first.summary())
    with pytest.raises(ValueError, match=rf"jbridge.load\(path, {name}=...\)"):
        jbridge.load(path).extend(1)

    longer = jbridge.load(path, **{name: own}).extend(9900)
    assert_same_draws(longer, fit(name, 10_000))
    assert_same_draws(pickle.loads(pickle.dumps(first)).extend(9900), longer)
    check(longer)


class Impostor(LogisticErrors):
    name = "logistic_errors"

    def log_likelihood(self, eta, y, values):
        return -abs(y - eta)


Impostor.__name__ = Impostor.__qualname__ = "LogisticErrors"


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("family", LogisticErrors(2.0)),
        ("family", Impostor(3.0)),
        ("family", jbridge.families.Gaussian()),
        ("prior", StudentPrior(4.0)),
        ("sampler", jbridge.stable),
        ("sampler", jbridge.sweep(*jbridge.stable.moves, Trade(1, 0), name="trading")),
    ],
)
@stand_in()
def test_another_object_is_refused(name, other, tmp_path):
    fit(name, 10).save(tmp_path / "run")
    with pytest.raises(ValueError, match=f"{name} differs from the one that the run used"):
        jbridge.load(tmp_path / "run", **{name: other})


@stand_in()
def test_prediction_needs_the_family_but_not_the_prior(tmp_path):
    for name in ("family", "prior"):
        fit(name, 10).save(tmp_path / name)
    expected = fit("prior", 10).predict()
    np.testing.assert_array_equal(jbridge.load(tmp_path / "prior").predict(), expected)
    for method in ("predict", "predict_draws", "predict_interval", "log_likelihood", "select"):
        with pytest.raises(ValueError, match=r"jbridge.load\(path, family=...\)"):
            getattr(jbridge.load(tmp_path / "family"), method)()


@pytest.mark.parametrize("module", [own_family, own_move, own_prior])
def test_the_examples_use_public_names_only(module):
    tree = ast.parse(Path(module.__file__).read_text())
    used = {
        node.attr
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "jbridge"
    }
    assert used and used <= set(jbridge.__all__) and "_src" not in ast.unparse(tree)
