"""Random intercepts and slopes, beside statsmodels' mixed model."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jbridge
from jbridge.priors import Bridge
from tests.defaults.common import posed

FORMULA = "y ~ day + subject + day:subject"
BLOCKS = {"levels": ("subject", Bridge(alpha=2)), "slopes": ("day:subject", Bridge(alpha=2))}


@functools.cache
def study():
    """Every second subject is seen on days 0 and 1 only. The first is far below the others."""
    rng, subject, day = np.random.default_rng(0), np.repeat(range(18), 10), np.tile(range(10), 18)
    levels, slopes = np.append(-60, rng.normal(0, 25, 17)), rng.normal(0, 6, 18)
    y = 250 + levels[subject] + (10 + slopes[subject]) * day + rng.normal(0, 25, 180)
    frame = pd.DataFrame({"y": y, "day": day, "subject": [f"s{i:02}" for i in subject]})
    return frame[(subject % 2 == 0) | (day < 2)]


@functools.cache
def fitted():
    return jbridge.fit_formula(FORMULA, study(), prior=BLOCKS, unshrunk="day")


def test_the_intercept_is_the_populations_and_the_levels_are_deviations():
    slopes = {"slope": "0 + day"}
    peer = smf.mixedlm("y ~ day", study(), "1", slopes, groups="subject").fit(method="lbfgs")
    summary = fitted().summary()
    for ours, theirs in (("intercept", "Intercept"), ("day", "day")):
        assert abs(summary[ours]["mean"] - peer.params[theirs]) < peer.bse[theirs] / 2
        assert summary[ours]["sd"] == pytest.approx(peer.bse[theirs], rel=0.3)
    for label, effects in peer.random_effects.items():
        errors = np.sqrt(np.diag(peer.random_effects_cov[label]))
        for term, effect, error in zip(("subject", "day:subject"), effects, errors, strict=True):
            assert abs(summary[f"{term}[{label}]"]["mean"] - effect) < error / 2
            assert summary[f"{term}[{label}]"]["sd"] < 1.6 * error


def test_every_report_knows_that_there_is_no_reference():
    posterior, first = fitted(), "subject[s00]"
    own = posterior.draws["beta"][..., posterior.names.index(first)]
    np.testing.assert_array_equal(posterior.level_effects("subject")["s00"], own)
    assert posterior.contrast({first: 1})["contrast"]["mean"] == pytest.approx(own.mean())
    new = posterior.predict({"day": 0, "subject": "new"}, new_levels="prior")
    assert new == pytest.approx(posterior.draws["intercept"].mean())
    assert first in posterior.select().names
    assert str(posterior.summary()).count("their sd is") == 2


def test_a_new_subject_has_the_spread_of_the_population():
    new = {"day": [0, 9], "subject": ["new"] * 2}
    draws, own = fitted().predict_draws(new, noise=False, new_levels="prior"), fitted().draws
    spreads = [draws[..., 0] - own["intercept"], np.diff(draws)[..., 0] / 9 - own["beta"][..., 0]]
    for spread, block, name in zip(spreads, BLOCKS, ("subject", "day:subject"), strict=True):
        unit = fitted().y_scale / fitted().x_scale[fitted().names.index(f"{name}[s00]")]
        variance = np.mean((own[f"tau_{block}"] * unit) ** 2 / 2)
        assert spread.var() == pytest.approx(variance, rel=0.15)


def test_it_is_saved_and_goes_on(tmp_path):
    fitted().save(tmp_path / "run.npz")
    loaded = jbridge.load(tmp_path / "run.npz", formula=FORMULA)
    assert loaded.names == fitted().names
    np.testing.assert_array_equal(loaded.predict(study()), fitted().predict())
    np.testing.assert_array_equal(loaded.extend(5).draws["beta"], fitted().extend(5).draws["beta"])


def test_slopes_share_a_scale_under_any_prior_and_in_an_array():
    frame = study()
    assert np.ptp(posed(FORMULA, frame).scaling.x_scale[-18:]) == 0
    X = pd.get_dummies(frame.subject).to_numpy() * frame.day.to_numpy()[:, None]
    problem = posed(np.c_[frame.day, X], frame.y, prior={"slopes": (slice(1, None), Bridge(2))})
    assert np.ptp(problem.scaling.x_scale[1:]) == 0


@pytest.mark.parametrize(
    ("blocks", "unshrunk", "is_random"),
    [
        ({"x": (None, Bridge(2))}, "day", True),
        ({"x": (["subject"], Bridge(2.0))}, None, True),
        ({"x": (None, Bridge(2))}, "subject", False),
        ({"x": (None, Bridge(2)), "z": ("subject", Bridge())}, None, False),
    ],
)
def test_which_factors_are_random(blocks, unshrunk, is_random):
    problem = posed(study(), "y", prior=blocks, unshrunk=unshrunk)
    assert ("subject[s00]" in problem.coefficient_names) == is_random
