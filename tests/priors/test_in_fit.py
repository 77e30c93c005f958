"""Blocks, groups and the horseshoe in `fit`: columns by name, summaries, files and errors."""

import functools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jbridge
from examples.own_prior import StudentPrior
from jbridge.priors import Bridge, Horseshoe
from tests.families import common as families
from tests.monte_carlo import assert_moments, grid_moments
from tests.stand_in import stand_in
from tests.workflow.common import assert_same_draws, clinic, posed

FRAME, Y = clinic()
MIXED = {
    "site": ("site", Bridge(2)),
    "numbers": (None, Horseshoe(expected_nonzero=1, relative_scale={"height": 0.5})),
}


@functools.cache
def fitted(num_samples=1000):
    return jbridge.fit(FRAME, Y, prior=MIXED, num_samples=num_samples)


@stand_in()
def test_the_summary_gives_each_blocks_scale():
    summary = jbridge.fit(FRAME, Y, prior=MIXED).summary()
    assert {"tau_site", "tau_numbers"} <= set(summary.to_frame().index)
    assert "Block site (3) ~ Bridge(alpha=2" in str(summary) and "their sd is" in str(summary)
    for name, truth in {"dose": 3, "site[west]": 5, "height": -0.2}.items():
        assert abs(summary[name]["mean"] - truth) < 4 * summary[name]["sd"]


def test_blocks_are_saved_and_extended(tmp_path):
    fitted().save(tmp_path / "run")
    for copy in (jbridge.load(tmp_path / "run"), pickle.loads(pickle.dumps(fitted()))):
        assert str(copy.summary()) == str(fitted().summary())
        assert_same_draws(copy.extend(200), fitted(1200))
    assert_same_draws(jbridge.fit(FRAME, Y, **copy.priors), fitted())


@pytest.mark.parametrize(
    "prior",
    priors := [
        Bridge(groups={"dose": 1, "height": 1, "site": "s"}, relative_scale=[1, 2, 3]),
        Bridge(groups="factors"),
        Horseshoe(),
        {"own": (["dose"], StudentPrior())},
    ],
)
def test_so_are_the_other_priors_and_their_marginals_are_right(prior, tmp_path):
    posterior = jbridge.fit(FRAME, Y, prior=prior)
    posterior.save(tmp_path / "run")
    copy = jbridge.load(tmp_path / "run", prior=prior if isinstance(prior, dict) else None)
    longer = copy.extend(3000)
    assert_same_draws(longer, jbridge.fit(FRAME, Y, prior=prior, num_samples=4000))
    for j in (0, 1):
        grid, density = longer.marginal(j)
        mean = np.trapezoid(grid * density, grid)
        sd = np.trapezoid((grid - mean) ** 2 * density, grid) ** 0.5
        assert_moments(longer.draws["beta"][..., j], mean, sd)


def test_factors_groups_every_level():
    numbers = posed(FRAME, Y, prior=Bridge(groups="factors")).placed_prior.groups.numbers
    assert numbers.tolist() == [0, 1, 1, 2, 1]  # the first level comes last


def test_a_scale_follows_its_column_past_dropped_and_unshrunk_ones():
    frame = FRAME.assign(constant=1.0)[["constant", "height", "site", "dose"]]
    for scales in ([9, 8, 2, 3], [9, 8, 2, 2, 3], {"dose": 3, "site": 2}):
        with pytest.warns(UserWarning, match="Constant"):
            problem = posed(frame, Y, prior=Bridge(relative_scale=scales), unshrunk="height")
        assert problem.placed_prior.relative_scale.tolist() == [2, 2, 3, 2]


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"a": (["dose", "site"], Bridge()), "b": ([0], Bridge())}, "'a' and 'b' overlap.*'dose'"),
        ({"a": ("site", Bridge()), "b": ("site[west]", Bridge())}, r"overlap.*site\[west\]"),
        ({"a": (["dose", "dose"], Bridge())}, "'dose' twice"),
        ({"a": (["doze"], Bridge())}, "block 'a'.*no column 'doze'. Did you mean 'dose'"),
        ({"a": ([7], Bridge())}, "no column 7"),
        ({"a": ([], Bridge())}, "'a' has no column"),
        ({"a": (None, Bridge()), "b": (None, Bridge())}, "both take the other columns"),
        ({"a b": ([0], Bridge())}, "letters, digits"),
        ({"a": Bridge()}, "must be a pair"),
        ({"a": ([0], Horseshoe)}, "is a class"),
        ({"a": ([0], Bridge(3))}, "block 'a'.*alpha must be in"),
        ({}, "empty dict"),
        (Bridge(relative_scale={"height": 0}), "positive.*is 0.0 for column 'height'"),
        (Horseshoe(relative_scale=[1, np.nan, 1]), r"is nan for column 'site\[north\]'"),
        (Bridge(relative_scale=[1, 2]), "a value for each column"),
        (Bridge(relative_scale={"weight": 2}), "no column 'weight'"),
        (Bridge(relative_scale=[1, 2, 3, 1]), r"site\[east\]"),
        (Bridge(groups="factor"), "'factors'"),
        (Bridge(groups=[1, np.nan, 2]), "must label column"),
        (Horseshoe(1.0, 2), "not both"),
        (Horseshoe(expected_nonzero=5), "less than the 5 shrunk"),
        (Horseshoe(-1.0), "tau must be positive"),
    ],
)
def test_errors_name_the_cause(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jbridge.fit(FRAME, Y, prior=prior)


def test_a_random_intercept_with_5000_levels_matches_quadrature():
    rng, levels, size = np.random.default_rng(0), 5000, 3
    site = np.repeat(np.arange(levels), size)
    y = 0.7 * rng.normal(size=levels)[site] + rng.normal(size=len(site))
    prior = {"site": ("site", Bridge(2, jbridge.Gamma(1, 0.1)))}
    frame = pd.DataFrame({"site": pd.Categorical(site)})
    posterior = jbridge.fit(frame, y, prior=prior, standardize=False)
    assert posterior.solver == "cg" and not isinstance(posterior._problem.data.X, np.ndarray)

    means = y.reshape(levels, size).mean(axis=1)
    between, within = levels * means.var(), ((y - means[site]) ** 2).sum()

    def log_density(log_nu, log_noise):
        variance = np.exp(-log_nu) / 2 + np.exp(log_noise) / size
        height = -(levels - 1) * np.log(variance) - between / variance
        height -= (len(y) - levels) * log_noise + within / np.exp(log_noise)
        return height / 2 + log_nu - 0.1 * np.exp(log_nu)

    axis = np.linspace(-0.5, 0.5, 401)
    draws = np.log(np.dstack([posterior.draws["nu_site"], posterior.draws["sigma2"]]))
    assert_moments(draws, *grid_moments(log_density, axis, axis))


@pytest.mark.parametrize("family", families.CASES)
def test_every_family_takes_them(family):
    """Given priors this vague, the data decide."""
    prior = {
        "pair": ([0, 2], Bridge(2, tau=100.0, groups=[0, 0], relative_scale=[1, 2])),
        "one": ([1], Horseshoe(1.0)),
    }
    keywords = families.keywords(family) | {"slab": 100.0, "prior": prior}
    posterior = jbridge.fit(families.X, families.CASES[family][0], family, **keywords)
    ours, vague = (x.draws["beta"][:, :, [0, 2]] for x in (posterior, families.fitted(family)))
    if family == "multinomial":
        ours, vague = np.diff(ours), np.diff(vague)
    gap = abs(ours.mean(axis=(0, 1)) - vague.mean(axis=(0, 1)))
    assert (gap < 0.3 * vague.std(axis=(0, 1))).all()


def test_scales_and_guesses_can_be_traced():
    X = np.eye(3)

    def size(scale):
        prior = {
            "a": ([0], Bridge(2, tau=1.0, relative_scale=scale[None])),
            "b": (None, Horseshoe(expected_nonzero=abs(scale) / 4)),
        }
        run = jbridge.sample(jax.random.key(0), jbridge.model(X, X[0], prior=prior, sigma2=1.0))
        return run.draws["beta"][..., 0], run.info.failure.max()

    draws, failures = jax.jit(jax.vmap(size))(np.array([1.0, 3.0, -1.0]))
    assert failures.tolist() == [0, 0, jbridge.Failure.INVALID_INPUT]
    for each, kept in zip(draws, [1 / 3, 9 / 11], strict=False):
        assert_moments(each, kept, kept**0.5)
