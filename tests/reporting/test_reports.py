"""Intervals, ratios, contrasts, R² and selections."""

import pickle
import pydoc

import numpy as np
import pytest
from scipy import special

import jbridge
from tests.reporting.common import FRAME, OUTCOMES, fitted


@pytest.mark.parametrize("family", OUTCOMES)
def test_the_interval_of_the_mean_and_r_squared(family):
    posterior = fitted(family)
    means = posterior.predict_draws(noise=False)
    expected = np.quantile(means[:, :, :5], [0.1, 0.9], axis=(0, 1))
    np.testing.assert_allclose(posterior.predict_interval(FRAME[:5], 0.8, noise=False), expected)
    y = np.asarray(OUTCOMES[family]["y"])
    if posterior.classes:
        y = (y[:, None] == np.array(posterior.classes))[:, slice(None) if means.ndim == 4 else 1]
    explained, left = (x.var(axis=2).reshape(4, 1000, -1).sum(-1) for x in (means, y - means))
    if family == "cox":
        explained, left = np.log(means).var(axis=2), np.pi**2 / 6
    np.testing.assert_allclose(posterior.r_squared(), explained / (explained + left))


@pytest.mark.parametrize("family", ["logistic", "poisson", "cox", "ordinal", "multinomial"])
def test_a_ratio_is_what_one_unit_does_to_a_prediction(family):
    posterior = fitted(family)
    means = posterior.predict_draws(FRAME[:1].loc[[0, 0]].assign(treated=[0, 1]), noise=False)
    odds = {
        "logistic": lambda: means / (1 - means),
        "ordinal": lambda: 1 / means[..., 0] - 1,
        "multinomial": lambda: means[..., 2] / means[..., 0],
    }.get(family, lambda: means)()
    table, ratio = posterior.ratios(), odds[..., 1] / odds[..., 0]
    row = table["treated[top]" if family == "multinomial" else "treated"]
    assert (row["median"], row["p_positive"]) == pytest.approx(
        (np.median(ratio), (ratio > 1).mean())
    )
    assert "P(>1)" in repr(table) and "Reference levels: site[east]" in repr(table)


def test_what_has_no_ratios_says_so():
    with pytest.raises(ValueError, match="no odds, rate or hazard ratio"):
        fitted("gaussian").ratios()


def test_contrasts_of_coefficients_and_of_rows():
    posterior = fitted("gaussian")
    effects = posterior.level_effects("site")
    for other in ("east", "north"):
        by_name = posterior.contrast({"site[west]": 1, f"site[{other}]": -1})
        by_rows = posterior.contrast(FRAME.assign(site="west"), FRAME.assign(site=other))
        for each in (by_name, by_rows):
            np.testing.assert_allclose(
                each.draws["contrast"], effects["west"] - effects[other], atol=1e-12
            )
    posterior, arms = fitted("logistic"), [FRAME.assign(treated=x) for x in (1, 0)]
    risks = [posterior.predict_draws(x, noise=False).mean(axis=-1) for x in arms]
    ratio = posterior.contrast(*arms, ratio=True)["contrast"]
    assert ratio["median"] == pytest.approx(np.median(risks[0] / risks[1]))
    with pytest.raises(ValueError, match="Did you mean 'dose'"):
        posterior.contrast({"doze": 1})


def test_a_selection_of_a_given_size_and_its_path():
    posterior = fitted("gaussian")
    selection = posterior.select(size=2)
    names, beta, intercept = selection
    assert names == ("dose", "site[north]", "site[west]") or names == ("dose", "treated")
    assert (
        selection.path["size"].tolist() == [0, 1, 2, 3, 4]
        and selection.path["entered"][1] == "dose"
    )
    assert selection.path["loss"][2] == pytest.approx(selection.loss)
    assert (np.diff(selection.path["loss"]) < 0).all()
    design = np.c_[FRAME.iloc[:, :3], FRAME.site == "north", FRAME.site == "west"].astype(float)
    copy = pickle.loads(pickle.dumps(selection))
    np.testing.assert_allclose(copy.predict(FRAME), design @ beta + intercept)
    chosen = fitted("logistic").select()
    np.testing.assert_allclose(
        chosen.predict(), special.expit(design @ chosen.beta + chosen.intercept)
    )
    with pytest.raises(ValueError, match="only 4 independent columns"):
        posterior.select(size=5)
    with pytest.raises(ValueError, match="not both"):
        posterior.select(0.1, size=2)


@pytest.mark.parametrize("family", OUTCOMES)
def test_selecting_everything_predicts_like_the_posterior(family):
    posterior = fitted(family)
    lower, upper = posterior.predict_interval(FRAME, 0.3, noise=False)
    predictions = posterior.select(size=4).predict(FRAME)
    # A middle grade's chance peaks, so its value at the mean is above its median. The ends fix it.
    is_inside = (lower < predictions) & (predictions < upper)
    assert (is_inside[:, [0, -1]] if family == "ordinal" else is_inside).all()


def test_each_sampler_has_its_own_help():
    for sampler, words in {
        "stable": "of normals",
        "triangle": "of triangles",
        "tuned": "fastest",
    }.items():
        assert words in pydoc.render_doc(getattr(jbridge, sampler))
