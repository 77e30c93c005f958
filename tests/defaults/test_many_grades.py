"""An ordinal model mixes by default however many grades it has, and its moves are exact."""

import inspect
import sys

import jax
import numpy as np
import pytest
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jbridge
from jbridge._src.families.cutpoints import CutpointsByStretches
from jbridge._src.moves.dilation import Dilation
from tests import joint
from tests.monte_carlo import assert_moments, grid_moments, z_limit
from tests.test_every_part import Simulator

pytestmark = pytest.mark.filterwarnings("error::jbridge.MixingWarning")


@pytest.mark.parametrize("num_grades", [30, 100])
@pytest.mark.parametrize(("signal", "singles"), [(1, 0), (15, 0), (1, 12)])
def test_a_default_fit_mixes_and_finds_the_truth(num_grades, signal, singles):
    """`singles` grades at each end have one row each. A signal of 15 nearly decides the grade."""
    rng, beta = np.random.default_rng(0), signal * np.array([0.8, 0.6, 0, 0, 0])
    X = rng.standard_normal((1000, 5))
    latent = X @ beta + rng.logistic(size=1000)
    middle = np.linspace(singles, 1000 - singles, num_grades - 2 * singles + 1)[1:-1].astype(int)
    firsts = np.r_[1 : singles + 1, middle, 1000 - singles : 1000]
    cutpoints = np.sort(latent)[firsts]
    draws = jbridge.fit(X, np.searchsorted(cutpoints, latent, "right"), "ordinal").draws
    for name, truth in (("beta", beta), ("cutpoints", cutpoints)):
        scores = (draws[name].mean(axis=(0, 1)) - truth) / draws[name].std(axis=(0, 1))
        assert abs(scores).max() < z_limit(len(truth), 1000), name


def test_grades_with_few_rows_do_not_inflate_the_effects(tmp_path):
    """Flat cutpoints make them a fifth too large, which is two standard errors."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 2))
    y = np.argsort(np.argsort(X @ [1.5, 0.7] + rng.logistic(size=len(X)))) // 3
    peer = OrderedModel(y, X, distr="logit").fit(method="lbfgs", disp=0, skip_hessian=True)
    posterior = jbridge.fit(X, y, "ordinal")
    beta = np.concatenate(posterior.draws["beta"])
    assert (abs(beta.mean(axis=0) - peer.params[:2]) < beta.std(axis=0) / 2).all()
    posterior.save(tmp_path / "run.npz")
    assert jbridge.load(tmp_path / "run.npz").priors["cutpoints"] == jbridge.LogFlatGaps()


BUGS = {
    "no Jacobian": (CutpointsByStretches, "height += (reached - 1) *", "height += 0 *"),
    "no way back": (CutpointsByStretches, "+= special.log(sd / back_sd)", "+= 0"),
    "one too few dilated": (Dilation, "count * log_factor", "(count - 1) * log_factor"),
}


def joint_score(bug=None):
    moves = {cls: cls() for cls in (CutpointsByStretches, Dilation)}
    if bug:
        (cls, right, wrong), namespace = BUGS[bug], {"__name__": __name__}
        source = inspect.getsource(sys.modules[cls.__module__])
        assert source.count(right) == 1
        exec(source.replace(right, wrong), namespace)
        moves[cls] = namespace[cls.__name__]()
    family = jbridge.families.Ordinal(10, jbridge.Normal(0.5, 2.0))
    simulator = Simulator(family, jbridge.priors.Bridge(1, tau=0.5))
    sampler = jbridge.sweep(*moves.values())
    return joint.largest_z_over_limit(simulator, simulator.model, sampler, mixes=False)


def test_the_moves_keep_the_joint_distribution():
    assert joint_score() < 1


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_breaks_it(bug):
    assert joint_score(bug) > 1


PRIORS = {"flat": jbridge.Flat(), "default": None, "bounded": jbridge.LogFlatGaps(1.5)}


@pytest.mark.parametrize("prior", PRIORS)
def test_weights_and_an_offset_against_quadrature(prior):
    x, offset = np.linspace(-1.5, 1.5, 9), np.sin(np.arange(9))
    y, weights = np.array([0, 1, 0, 2, 1, 3, 0, 2, 3]), np.array([2, 1, 1, 0.5, 3, 1, 0, 1, 2])

    def log_density(beta, first, *log_gaps):
        cutpoints = [-np.inf, *np.cumsum([first, *np.exp(log_gaps)], axis=0), np.inf]
        total = sum(log_gaps) - abs(beta)
        if prior != "flat":
            total -= np.log(np.exp(log_gaps) + 0.001).sum(axis=0)
        if prior == "bounded":
            total -= (cutpoints[1] ** 2 + cutpoints[3] ** 2) / (2 * 1.5**2)
        for i, grade in enumerate(y):
            low, high = (cutpoints[k] - beta * x[i] - offset[i] for k in (grade, grade + 1))
            total += weights[i] * (special.log_expit(high) + special.log_expit(-low))
            total += weights[i] * np.log(-np.expm1(low - high))
        return total

    family = jbridge.families.Ordinal(cutpoints=PRIORS[prior])
    model = jbridge.model(x, y, family, alpha=1, tau=1.0, weights=weights, offset=offset)
    draws = jbridge.sample(jax.random.key(0), model, num_samples=10_000).draws
    cutpoints = draws["cutpoints"]
    ours = np.dstack([draws["beta"], cutpoints[..., 0], np.log(np.diff(cutpoints))])
    axes = (np.linspace(*ends) for ends in [(-2, 7, 61), (-9, 3, 31), (-3, 3, 31), (-9, 3, 41)])
    assert_moments(ours, *grid_moments(log_density, *axes))
