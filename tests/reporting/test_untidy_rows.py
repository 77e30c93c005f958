"""`missing`, `new_levels` and `positive`."""

import numpy as np
import pytest
import scipy.sparse
from scipy import stats

import jbridge
from jbridge.priors import Bridge, Horseshoe
from tests.monte_carlo import assert_distribution
from tests.reporting.common import FRAME, OUTCOMES, Y, fitted

NEW = FRAME[:3].assign(site=["south", "south", "abroad"])
pytestmark = pytest.mark.usefixtures("no_sampler")


def test_dropping_rows_is_fitting_the_others(tmp_path):
    frame = FRAME.assign(y=Y, w=1.0)
    frame.loc[[2, 5], "age"], frame.loc[7, "site"], frame.loc[9, "w"] = np.nan, None, np.nan
    frame.loc[11, ["y", "site"]] = np.nan, "elsewhere"
    counts = r"Dropped 5 of 240 rows .* 'age' \(2\), 'site' \(1\), y \(1\), weights \(1\)"
    with pytest.warns(UserWarning, match=counts) as caught:
        posterior = jbridge.fit(frame, "y", weights="w", missing="drop")
    assert len(caught) == 1
    complete = jbridge.fit(frame.dropna(), "y", weights="w")
    np.testing.assert_array_equal(posterior.draws["beta"], complete.draws["beta"])
    posterior.save(tmp_path / "run")
    loaded = jbridge.load(tmp_path / "run")
    assert loaded.dropped_rows.tolist() == [2, 5, 7, 9, 11] and len(loaded.predict()) == 240
    assert "Dropped for missing values: 5 rows" in repr(loaded.summary())
    with pytest.raises(ValueError, match="missing"):
        jbridge.fit(frame.drop(columns="w"), "y")
    with pytest.raises(ValueError, match="Every row has a missing value"):
        jbridge.fit(
            frame.assign(age=Y).mask(np.eye(6, dtype=bool)[np.arange(240) % 2]), "y", missing="drop"
        )


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_matrix_may_have_gaps(form):
    X = np.random.default_rng(0).normal(size=(240, 6))
    X[4, 1] = np.nan
    with pytest.warns(UserWarning, match="Dropped 1 of"):
        assert jbridge.fit(form(X), Y, missing="drop").dropped_rows.tolist() == [4]


def test_a_formula_drops_only_for_what_it_uses():
    frame = FRAME.assign(y=Y, unused=np.nan, age=FRAME.age.where(FRAME.index != 3))
    formula = "y ~ dose + center(age) + treated + site"
    with pytest.warns(UserWarning, match="Dropped 1 of"):
        posterior = jbridge.fit_formula(formula, frame, missing="drop")
    complete = jbridge.fit_formula(formula, frame.drop(index=3))
    np.testing.assert_array_equal(posterior.draws["intercept"], complete.draws["intercept"])


def test_positive_chooses_class_one():
    y = OUTCOMES["logistic"]["y"]
    posterior = jbridge.fit(FRAME, y, "logistic", positive="fine")
    assert posterior.classes == ("sick", "fine")
    np.testing.assert_array_equal(
        posterior.predict(), jbridge.fit(FRAME, y == "fine", "logistic").predict()
    )
    with pytest.raises(ValueError, match="positive is 'well', but y's labels are"):
        jbridge.fit(FRAME, y, "logistic", positive="well")
    with pytest.raises(ValueError, match="positive is for a y of two labels"):
        jbridge.fit(FRAME, Y, positive=1)


def own_effects(posterior):
    """Of the three new rows' levels, in the scaled problem."""
    new = posterior.predict_draws(NEW, noise=False, new_levels="prior")
    known = posterior.predict_draws(NEW.assign(site="east"), noise=False)
    effects = new - known + posterior.level_effects("site")["east"][..., None]
    return effects * posterior.x_scale[-1] / posterior.y_scale


def test_an_unseen_level_has_an_effect_from_the_prior():
    posterior = fitted("gaussian")
    standard = own_effects(posterior) / posterior.draws["tau"][..., None]
    assert_distribution(standard[..., 0].ravel(), stats.gennorm(0.5).cdf)
    np.testing.assert_allclose(standard[..., 0], standard[..., 1], atol=1e-6)
    assert (
        abs(stats.spearmanr(standard[..., 0].ravel(), standard[..., 2].ravel())[0]) < 4 / 4000**0.5
    )
    apart = posterior.predict_draws(NEW[2:], noise=False, new_levels="prior")
    together = posterior.predict_draws(NEW, noise=False, new_levels="prior")
    np.testing.assert_allclose(apart[..., 0], together[..., 2])
    with pytest.raises(ValueError, match=r"'south' in row 0.*new_levels"):
        posterior.predict(NEW)


def test_its_prior_is_its_blocks_with_the_slab():
    prior = {
        "site": ("site", Bridge(2, tau=2**0.5, relative_scale=3.0)),
        "rest": (None, Horseshoe()),
    }
    effects = own_effects(jbridge.fit(FRAME, Y, prior=prior, slab=4.0))
    assert_distribution(effects[..., 0].ravel(), stats.norm(0, (1 / 9 + 1 / 16) ** -0.5).cdf)


def test_it_joins_its_factors_group():
    posterior = jbridge.fit(FRAME, Y, prior=Bridge(1, tau=1.0, groups="factors"))
    length = np.linalg.norm([*posterior.level_effects("site").values()], axis=0)
    length *= posterior.x_scale[-1] / posterior.y_scale
    # The group's precision is inverse Gaussian, and its reciprocal has a mean of that plus 1.
    ratios = (own_effects(posterior)[..., 0] ** 2 / (length + 1)).ravel()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / len(ratios) ** 0.5


@pytest.mark.parametrize("family", OUTCOMES)
def test_every_prediction_takes_new_levels(family):
    posterior, options = fitted(family), {"new_levels": "prior"}
    mixed = FRAME[:3].assign(site=["south", "west", "east"])
    rows = {name: x[:3] for name, x in OUTCOMES[family].items()}
    lower, upper = posterior.predict_interval(mixed, noise=False, **options)
    assert ((lower < upper) & np.isfinite(upper)).all()
    np.testing.assert_allclose(
        posterior.predict(mixed, **options)[1:], posterior.predict(mixed[1:])
    )
    assert np.isfinite(posterior.log_likelihood(mixed, **rows, **options)).all()
    assert np.isfinite(posterior.select(size=3).predict(mixed, **options)).all()
    if family == "cox":
        curves = posterior.survival(mixed, [1.0], **options)
        np.testing.assert_allclose(curves.mean[1:], posterior.survival(mixed[1:], [1.0]).mean)


def test_an_unshrunk_factor_has_no_prior_to_draw_from():
    with pytest.raises(ValueError, match="no prior that all its levels share"):
        jbridge.fit(FRAME, Y, unshrunk="site").predict(NEW, new_levels="prior")
