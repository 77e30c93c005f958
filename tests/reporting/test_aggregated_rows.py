"""Rows that are aggregated by `weights` or `trials` are reported as the rows themselves are."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jbridge
from jbridge import plots
from tests.monte_carlo import assert_distribution
from tests.stand_in import stand_in

SHORT = {"num_chains": 2, "num_samples": 100, "standardize": False}
COLUMNS = ["treated", "dose", "site"]
pytestmark = pytest.mark.filterwarnings("ignore::jbridge.MixingWarning")


def generated(seed, family):
    """A row for each person. Few are distinct, and some kinds are far commoner than others."""
    rng, size = np.random.default_rng(seed), 300
    rows = pd.DataFrame(
        {
            "treated": 1 * (rng.random(size) < rng.uniform(0.2, 0.8)),
            "dose": rng.choice(rng.normal(size=4), size, p=rng.dirichlet([2] * 4)),
            "site": rng.choice(["a", "b", "c"], size, p=rng.dirichlet([4] * 3)),
        }
    )
    eta = rng.normal(0, 0.7, 3) @ np.array([rows.treated, rows.dose, rows.site == "b"], float)
    noisy = eta + rng.logistic(size=size)
    if family == "cox":
        return rows.assign(y=np.ceil(np.exp(-noisy)).clip(max=5), event=rng.random(size) < 0.7)
    if family in ("ordinal", "multinomial"):
        return rows.assign(y=np.digitize(noisy, [-0.7, 0.7]))
    if family in ("logistic", "probit"):
        return rows.assign(y=1 * (noisy > 0))
    if family == "gaussian":
        return rows.assign(y=noisy.round(), precision=rng.choice([1.0, 3.0], size))
    return rows.assign(y=rng.poisson(np.exp(eta)), offset=rng.choice([0, 0.5], size))


def weighted(rows):
    table = rows.value_counts().rename("weights").reset_index()
    return pd.concat([table[:1].assign(weights=0), table], ignore_index=True)


def as_trials(rows):
    return rows.groupby(COLUMNS).y.agg(y="sum", trials="size").reset_index()


def as_both(rows):
    batches = rows.groupby([*COLUMNS, rows.groupby(COLUMNS).cumcount() // 3])
    table = batches.y.agg(y="sum", trials="size").reset_index()
    return weighted(table[[*COLUMNS, "y", "trials"]])


@stand_in()
def fit(table, family, like=None):
    """With the draws of `like`, so that only the reports can differ."""
    named = {name: name for name in table if name not in COLUMNS}
    named |= {"weighting": "counts"} if "weights" in table else {}
    posterior = jbridge.fit(table, family=family, **named, **SHORT)
    if like is None:
        return posterior
    return jbridge.Posterior(dataclasses.replace(posterior._record, draws=like._record.draws))


def drawn(figure):
    """Every point, line, bar and band."""
    axes = figure.axes[0]
    lines = [line.get_xydata() for line in axes.lines if type(line).__name__ != "AxLine"]
    return np.vstack(lines + [path.vertices for x in axes.collections for path in x.get_paths()])


def contrasts(posterior, table):
    arms = [table.assign(treated=x) for x in (1, 0)]
    groups = [table[table.treated == x] for x in (1, 0)]
    each = posterior.contrast(*arms), posterior.contrast(*groups, ratio=True)
    return [x for summary in each for x in summary.draws.values()]


FAMILIES = ["gaussian", "logistic", "poisson", "negative_binomial", "cox", "ordinal", "multinomial"]
CASES = [(family, weighted) for family in FAMILIES]
CASES += [(family, form) for family in ("logistic", "probit") for form in (as_trials, as_both)]


@pytest.mark.parametrize("seed", range(len(CASES) + 4))
def test_aggregated_rows_are_reported_as_the_rows_themselves(seed):
    family, form = CASES[-1 - seed % len(CASES)]
    rows = generated(seed, family)
    table, plain = form(rows), fit(rows, family)
    assert len(table) < 0.7 * len(rows)
    aggregated = fit(table, family, plain)
    np.testing.assert_allclose(contrasts(aggregated, table), contrasts(plain, rows), atol=1e-12)
    np.testing.assert_allclose(aggregated.r_squared(), plain.r_squared())

    checks = [plots.calibration] * (family != "cox")
    if "trials" not in table:  # which makes y a number of successes, with checks of its own
        checks += [plots.predictive] + [plots.residuals] * (plain.classes is None)
    for check in checks:
        ours, expected = drawn(check(aggregated)), drawn(check(plain))
        np.testing.assert_allclose(ours, expected, atol=1e-7, err_msg=check.__name__)


def test_a_weight_repeats_a_row_of_trials():
    table = as_both(generated(0, "logistic"))
    plain = fit(table.loc[table.index.repeat(table.weights)].drop(columns="weights"), "logistic")
    aggregated = fit(table, "logistic", plain)
    for check in (plots.predictive, plots.residuals):
        np.testing.assert_allclose(drawn(check(aggregated)), drawn(check(plain)), atol=1e-7)
    assert_distribution(plots.residuals(aggregated).axes[0].lines[1].get_ydata(), stats.norm.cdf)


def test_the_simulated_band_is_that_of_all_the_people():
    rows = generated(0, "logistic")
    posterior = fit(weighted(rows), "logistic")
    risks = posterior.predict_draws(rows, noise=False).reshape(-1, len(rows))
    sd = np.sqrt(risks.mean(1).var() + (risks * (1 - risks)).mean() / len(rows))
    band = plots.predictive(posterior).axes[0].collections[0].get_segments()[1][:, 0]
    # Each end is a quantile of 200 draws, with this standard error.
    z = special.ndtri(0.95)
    error = np.sqrt(0.05 * 0.95 / 200) / stats.norm.pdf(z)
    assert abs(np.ptp(band) / sd - 2 * z) < 4 * np.sqrt(2) * error


def test_too_many_rows_to_simulate_are_owned_up_to(monkeypatch):
    monkeypatch.setattr("jbridge._src.plots.checks._MAX_COPIES", 3000)
    table = weighted(generated(0, "poisson"))
    posterior = fit(table.assign(weights=100 * table.weights), "poisson")
    assert "as if of 3,000 rows" in plots.predictive(posterior).axes[0].collections[0].get_label()
    assert "as if of 3,000 rows" in plots.residuals(posterior).axes[0].get_ylabel()
