"""The rows that an interaction's data determine are those of treatment coding."""

import functools
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jbridge
from jbridge import plots
from tests.stand_in import stand_in

pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")

RNG = np.random.default_rng(0)
LEVELS = {"trt": ["ctl", "drug"], "s": ["f", "m"], "g": ["a", "b:1", "c"]}
FRAME = pd.DataFrame({name: RNG.choice(labels, 300) for name, labels in LEVELS.items()})
FRAME["x"], DRUG, MALE = 3 * RNG.normal(size=300), FRAME.trt == "drug", FRAME.s == "m"
FRAME["y"] = 2 * DRUG + MALE + 3 * DRUG * MALE + FRAME.x * (1 + MALE) + RNG.normal(size=300) / 2
SMALL = {"num_chains": 2, "num_samples": 100}


@functools.cache
@stand_in()
def fitted(formula, unshrunk=None):
    return jbridge.fit_formula(formula, FRAME, unshrunk=unshrunk, **SMALL)


def added(posterior):
    draws = posterior.summary().draws
    return {x: draws[x] for x in draws if x not in (*posterior.names, *posterior.draws)}


def recoded(posterior, formula, frame=FRAME):
    """statsmodels' coefficients for the first draw's fitted values, which they must reproduce."""
    eta = posterior.predict_draws(noise=False)[0, 0]
    peer = smf.ols(formula, frame.assign(y=eta)).fit()
    assert peer.ssr < 1e-12
    return peer.params


@pytest.mark.parametrize(
    ("formula", "unshrunk", "names"),
    [
        ("y ~ trt*s + x", None, {"trt[drug] at s[f]": "trt[T.drug]"}),
        ("y ~ trt*s + x", "trt", {"trt[drug]:s[m]": "trt[T.drug]:s[T.m]"}),
        ("y ~ trt*s*g", None, {"s[m]:g[b:1] at trt[ctl]": "s[T.m]:g[T.b:1]"}),
        ("y ~ trt*s + trt*C(g)", None, {"trt[drug] at s[f], C(g)[a]": "trt[T.drug]"}),
        ("y ~ s + s:trt", None, {"trt[drug] at s[m]": "s[m]:trt[T.drug]"}),
    ],
)
def test_the_rows_are_treatment_codings(formula, unshrunk, names):
    posterior = fitted(formula, unshrunk)
    rows, expected = added(posterior), recoded(posterior, formula)
    expected = expected.drop(["Intercept", "x"], errors="ignore")
    np.testing.assert_allclose(sorted(x[0, 0] for x in rows.values()), sorted(expected), atol=1e-8)
    for ours, theirs in names.items():
        assert rows[ours][0, 0] == pytest.approx(expected[theirs])


def test_slopes_and_their_differences():
    posterior = fitted("y ~ x*trt*s")
    rows, expected = added(posterior), recoded(posterior, "y ~ x*trt*s")
    slopes = expected.filter(regex="^x")
    for name, value in {
        "x:trt[drug] - x:trt[ctl] at s[f]": slopes["x:trt[T.drug]"],
        "x:trt[drug]:s[m]": slopes["x:trt[T.drug]:s[T.m]"],
        "x at trt[ctl], s[f]": slopes["x"],
        "x at trt[drug], s[m]": slopes.sum(),
    }.items():
        assert rows[name][0, 0] == pytest.approx(value)


def test_the_undetermined_rows_say_so_and_a_loaded_run_prints_the_same(tmp_path):
    posterior = fitted("y ~ trt*s + x")
    text = str(posterior.summary())
    marked = re.findall(r"^(\S+) \(undetermined\)", text, re.MULTILINE)
    assert marked == [x for x in posterior.names if x != "x"]
    assert "\ntrt[drug] at s[f] " in text
    posterior.save(tmp_path / "run.npz")
    assert str(jbridge.load(tmp_path / "run.npz").summary()) == text
    cut = str(posterior.summary(max_rows=1))
    assert "\ntrt[drug]:s[m] " in cut and "\ntrt[drug] at" not in cut


@pytest.mark.parametrize(
    ("formula", "unshrunk"), [("y ~ trt*s", ("trt", "s", "trt:s")), ("y ~ trt:s + x", None)]
)
def test_a_determined_table_gets_nothing_more(formula, unshrunk):
    posterior = fitted(formula, unshrunk)
    assert not added(posterior)
    assert "undetermined" not in str(posterior.summary())


@stand_in()
def test_odds_ratios_skip_an_empty_cell():
    frame = FRAME[~(DRUG & (FRAME.g == "c"))]
    posterior = jbridge.fit_formula("I(x > 0) ~ trt*g", frame, "logistic", **SMALL)
    risk = pd.Series(posterior.predict_draws(noise=False)[0, 0], frame.index)
    odds = (risk / (1 - risk)).groupby([frame.trt, frame.g]).mean()
    ratio, draws = odds["drug"] / odds["ctl"], posterior.ratios().draws
    assert draws["trt[drug] at g[a]"][0, 0] == pytest.approx(ratio["a"])
    assert draws["trt[drug]:g[b:1]"][0, 0] == pytest.approx(ratio["b:1"] / ratio["a"])
    assert "g[c] at trt[ctl]" in draws and "trt[drug]:g[c]" not in draws


def drawn(*arguments):
    figure = plots.intervals(*arguments)
    (axes,) = figure.axes
    plt.close(figure)
    labels = [x.get_text() for x in axes.get_yticklabels()]
    return dict(zip(labels, axes.lines[-1].get_xdata(), strict=True))


def test_the_plot_draws_the_determined_rows():
    posterior = fitted("y ~ x*trt*s")
    rows = added(posterior)
    expected = {k: x.mean() * (FRAME.x.std(ddof=0) if k[0] == "x" else 1) for k, x in rows.items()}
    assert drawn(posterior) == pytest.approx(expected)
    assert list(drawn(posterior, ["trt[drug]:s[m]", "x"])) == ["trt[drug]:s[m]", "x (undetermined)"]
