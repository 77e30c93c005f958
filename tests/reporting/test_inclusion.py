"""Inclusion, credible sets and discoveries, on draws whose right answers are known by design."""

import pickle
import warnings
from unittest import mock

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jbridge
from jbridge import State, plots
from jbridge._src.sampling import runner
from jbridge.priors import Bridge
from tests.reporting.test_plots import assert_unclipped
from tests.stand_in import stand_in

ROWS, SHAPE = 120, (4, 1000)
PRIOR = Bridge(inclusion=0.1)


def fit_to(is_in, X, y=None, *arguments, prior=PRIOR, **options):
    """A fit whose sampler has those of its coefficients in. Returns it and the sampler's draws."""
    rng, made = np.random.default_rng(1), []

    def run_chains(plan, model, *, num_chains, num_warmup, num_samples, thin, start, **_):
        shape = (
            num_chains,
            num_samples - (start.sweeps - num_warmup) // thin if start else num_samples,
        )
        each = model.sampled.items()
        draws = {name: rng.uniform(0.5, 1, (*shape, *x.shape)) for name, x in each}
        draws["beta"] *= is_in[:, : shape[1]]
        made.append(draws["beta"].copy())
        total, last = (
            num_warmup + thin * num_samples,
            {k: x[:, -1].copy() for k, x in draws.items()},
        )
        state = State(last, {}, np.full(num_chains, total, np.int32), {})
        for x in (*model.family.parameters(), *model.prior.parameters()):
            draws.setdefault(x.name, np.ones((*shape, *x.shape)))
        bookmark = runner.Bookmark(total, state, {}, {})
        yield runner.Round(total, draws, {}, lambda: bookmark, lambda: state)

    y = rng.normal(size=X.shape[0]) if y is None else y
    with mock.patch.object(runner, "run_chains", run_chains):
        return jbridge.fit(X, y, *arguments, prior=prior, **options), made[0]


def independent(chances, seed=0):
    return np.random.default_rng(seed).random((*SHAPE, len(chances))) < chances


def taking_turns(width, *signals, background=0.0):
    """Each signal is a dict of columns' chances, and has at most one of them in a draw."""
    rng, is_in = np.random.default_rng(2), independent(np.full(width, background))
    for signal in signals:
        chances = [*signal.values(), max(0, 1 - sum(signal.values()))]
        chosen = rng.choice([*signal, -1], SHAPE, p=chances)
        is_in |= chosen[..., None] == np.arange(width)
    return is_in


def linked(*sizes, within=0.9, between=0.0, rows=ROWS):
    """Clusters of columns with those correlations."""
    rng, count = np.random.default_rng(3), sum(sizes)
    own, cluster, common = (rng.normal(size=(rows, x)) for x in (count, len(sizes), 1))
    X = np.sqrt(1 - within) * own + np.sqrt(within - between) * np.repeat(cluster, sizes, axis=1)
    return X + np.sqrt(between) * common


def members(sets):
    return {frozenset(each.columns) for each in sets}


def untidy():
    """The sampler sees dose, year, year², noise, two sites, the first site, and a guard."""
    rng = np.random.default_rng(4)
    year, noise = rng.uniform(1990, 2020, ROWS), rng.normal(size=ROWS)
    columns = {"dose": noise + rng.normal(size=ROWS), "flat": 1.0, "year": year, "square": year**2}
    frame = pd.DataFrame(columns | {"noise": noise, "site": rng.choice(list("abc"), ROWS)})
    is_in = independent([1, 0.2, 0.99, 0.05, 0.6, 1])[..., [0, 1, 2, 3, 4, 4, 4, 5]]
    with pytest.warns(UserWarning, match="Constant"):
        return frame, *fit_to(is_in, frame, unshrunk=["dose"], confounded="dose")


def test_inclusion_is_the_samplers_whatever_is_reported(tmp_path):
    _, posterior, sampled = untidy()
    expected = np.insert((sampled[..., :6] != 0).mean(axis=(0, 1)), 1, 0)
    assert posterior.draws["beta"][..., 2:5].all(axis=-1).mean() > 0.95  # so zeros would mislead
    posterior.save(tmp_path / "run.npz")
    for each in (
        posterior,
        jbridge.load(tmp_path / "run.npz"),
        pickle.loads(pickle.dumps(posterior)),
    ):
        np.testing.assert_array_equal(each.inclusion, expected)
        assert [x.names for x in each.credible_sets()] == [("square",)]
    summary = posterior.summary()
    np.testing.assert_array_equal(summary.to_frame().inclusion[:7], expected)
    assert np.isnan(summary["sigma2"]["inclusion"]) and "middle of the data" in repr(summary)
    assert all(" " not in name for name in posterior.draws)
    restored = posterior._problem.scale(posterior._record.draws)["beta"]
    np.testing.assert_allclose(restored, sampled, rtol=1e-6)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_a_guard_is_made_of_no_column_that_plainly_matters(store):
    """Columns 1 and 2 both drive the treatment, and only the first drives y."""
    X, rng = linked(*[1] * 12, rows=300), np.random.default_rng(5)
    X[:, 0] = 0.5 * X[:, 0] + X[:, 1] + X[:, 2]
    y = X[:, 0] + X[:, 1] + rng.normal(size=300)
    posterior, _ = fit_to(independent([1] + [0] * 11 + [1]), store(X), y, unshrunk=0, confounded=0)
    shares = abs(posterior.draws["beta"].mean(axis=(0, 1)))
    assert shares[1] == 0 and shares[2] > 10 * shares[3:].max()


def test_there_is_no_guard_unless_one_is_asked_for():
    """It would give every null column an effect."""
    X = linked(*[1] * 12, rows=300)
    X[:, 0] += X[:, 1] + X[:, 2]
    posterior, _ = fit_to(independent([1] + [0] * 11), X, np.sin(np.arange(300)), unshrunk=0)
    assert not posterior.draws["beta"][..., 1:].any()
    assert "unless confounded= names" in " ".join(repr(posterior.summary()).split())


def test_a_confounder_that_matters_is_found_and_so_is_the_treatments_effect():
    X, rng = linked(*[1] * 12, rows=300), np.random.default_rng(5)
    X[:, 0] += X[:, 1] + X[:, 2]
    y = 0.5 * X[:, 0] + X[:, 1] + rng.normal(size=300)
    posterior = jbridge.fit(X, y, prior=PRIOR, unshrunk=0, confounded=0)
    assert posterior.inclusion[1] > 0.99 and posterior.inclusion[2:].max() < 0.5
    effect = posterior.summary()["x0"]
    assert abs(effect["mean"] - 0.5) < 4 * effect["sd"]
    longer = posterior.extend(500)
    counts = (longer.draws["beta"][..., 1] != 0).mean()
    assert longer.draws["beta"].shape[1] == 1500 and longer.inclusion[1] == counts
    assert longer.inclusion == pytest.approx(posterior.inclusion, abs=0.03)


def test_ratios_have_inclusion_too():
    is_in = independent([1, 0.3, 0])
    posterior, _ = fit_to(is_in, linked(1, 1, 1), np.arange(ROWS) % 2, "logistic")
    frame = posterior.ratios().to_frame()
    np.testing.assert_array_equal(frame.inclusion, is_in.mean(axis=(0, 1)))
    assert "nan" not in repr(posterior.ratios()) + repr(posterior.summary())


@stand_in()
def test_a_prior_without_zeros_says_what_to_fit():
    posterior = jbridge.fit(linked(3), np.arange(ROWS))
    calls = posterior.credible_sets, lambda: posterior.inclusion, lambda: plots.inclusion(posterior)
    for call in (*calls, lambda: posterior.select(fdr=0.1)):
        with pytest.raises(ValueError, match=r"Bridge\(inclusion=jbridge.Beta\(1, 1\)\)"):
            call()
    assert "inclusion" not in posterior.summary()["x0"]


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_two_linked_signals_get_a_set_each(store):
    """The likeliest column of one would cover more draws than the second of the other."""
    first, second = {0: 0.6, 1: 0.2, 2: 0.18, 3: 0.02}, {4: 0.55, 5: 0.25, 6: 0.2}
    X = linked(4, 4, 1, 1, between=0.75) + 3
    is_in = taking_turns(10, first, second, {8: 0.7}, background=0.01)
    weights = np.arange(ROWS) % 3
    posterior, _ = fit_to(is_in, store(X), weights=weights)
    sets = posterior.credible_sets()
    assert [x.columns for x in sets] == [(4, 5, 6), (0, 1, 2)]
    correlations = np.corrcoef(np.repeat(X, weights, axis=0).T)
    for each in sets:
        assert each.probability == is_in[..., each.columns].any(axis=-1).mean()
        assert each.purity == pytest.approx(correlations[np.ix_(each.columns, each.columns)].min())
        np.testing.assert_array_equal(each.inclusion, posterior.inclusion[list(each.columns)])
    assert repr(sets[0]).startswith("<CredibleSet: 'x4', 'x5', 'x6'; probability 1.000, purity 0.")
    assert pickle.loads(pickle.dumps(sets))[1].names == ("x0", "x1", "x2")
    assert members(posterior.credible_sets(0.5)) == {frozenset([j]) for j in (0, 4, 8)}


def test_thinly_spread_signals_are_found_and_kept_apart():
    signals = [dict.fromkeys(range(i, i + 60), 1 / 60) for i in (0, 60)]
    X = linked(60, 60, *[1] * 80, within=0.97, between=0.7, rows=300)
    sets = fit_to(taking_turns(200, *signals, background=0.001), X)[0].credible_sets()
    assert sorted({j // 60 for j in x.columns} for x in sets) in ([{0}, {1}], [{1}, {0}])
    assert all(54 <= len(x) <= 57 for x in sets)


def test_an_impure_set_is_dropped_unless_asked_for():
    posterior, _ = fit_to(taking_turns(4, {0: 0.5, 2: 0.5}), linked(2, 2))
    assert posterior.credible_sets() == []
    (found,) = posterior.credible_sets(min_purity=0)
    assert set(found) == {"x0", "x2"} and found.purity < 0.3
    for bad in ({"prob": 1}, {"min_purity": 1.5}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            posterior.credible_sets(**bad)


def test_purity_holds_between_members_and_not_only_with_the_first():
    a, b = linked(1, 1, rows=400).T
    posterior, _ = fit_to(taking_turns(3, {0: 0.3, 1: 0.4, 2: 0.3}), np.c_[a, a + b, b])
    assert posterior.credible_sets() == []
    assert len(posterior.credible_sets(0.65)[0]) == 2


def test_a_likely_column_on_the_edge_does_not_spoil_a_set():
    """Column 1 is the second likeliest, and is too far from five that together are likelier."""
    a, b, *noise = linked(*[1] * 7, rows=400).T
    X = np.column_stack([a + b, a, *(b + 0.1 * each for each in noise)])
    is_in = taking_turns(7, {0: 0.5, 1: 0.12} | dict.fromkeys(range(2, 7), 0.076))
    assert members(fit_to(is_in, X)[0].credible_sets(0.85)) == {frozenset([0, 2, 3, 4, 5, 6])}


def test_identical_columns_are_never_parted():
    X = np.c_[np.tile(linked(1), 30) * np.resize([1, -2], 30), linked(1, 1)[:, 1]]
    (found,) = fit_to(taking_turns(31, dict.fromkeys(range(30), 1 / 30)), X)[0].credible_sets()
    assert set(found.columns) == set(range(30)) and found.purity == pytest.approx(1)


def test_columns_that_share_an_effect_are_one_set():
    """Each of five is in with even odds, given that some are."""
    models = np.random.default_rng(0).integers(1, 32, SHAPE)
    is_in = models[..., None] >> np.arange(5) & 1 > 0
    (found,) = fit_to(is_in, linked(5, within=0.99))[0].credible_sets()
    assert len(found) >= 4 and found.probability >= 0.95


def test_factors_and_groups_are_whole_and_what_is_always_in_is_in_no_set():
    frame = pd.DataFrame(linked(1, 1, 1, 1), columns=list("abcd"))
    frame["site"] = np.resize(list("xyz"), ROWS)
    frame["is_y"] = 1.0 * (frame.site == "y")
    is_in = taking_turns(7, {4: 0.5, 6: 0.5}, {0: 1}, {2: 1}, {3: 1})[..., [0, 0, 2, 3, 4, 4, 6, 4]]
    prior = {
        "some": (["a", "b", "site", "is_y"], Bridge(inclusion=0.1, groups={"a": 1, "b": 1})),
        "all": (["c"], Bridge()),
    }
    posterior, _ = fit_to(is_in, frame, prior=prior, unshrunk="d", confounded=())
    sets = posterior.credible_sets()
    assert [set(x) for x in sets] == [{"a", "b"}, {"site[y]", "site[z]", "is_y"}]
    assert [x.purity for x in sets] == pytest.approx([1, 1])
    assert posterior.select(fdr=0.01).names == ("c", "d", "a", "b")


def test_discoveries_are_the_most_within_the_rate():
    X, chances = linked(*[1] * 8), np.array([0.02, 0.9, 1, 0.7, 0.99, 0.45, 0.8, 0])
    is_in = np.random.default_rng(0).permuted(np.arange(4000)[:, None] < 4000 * chances, axis=0)
    posterior, _ = fit_to(is_in.reshape(*SHAPE, -1), X)
    # The expected numbers of nulls are 0, 0.01, 0.11, 0.31 and 0.61.
    for fdr, count, rate in [
        (0.001, 1, 0),
        (0.05, 3, 0.11 / 3),
        (0.1, 4, 0.31 / 4),
        (0.4, 5, 0.122),
    ]:
        selection, places = posterior.select(fdr=fdr), [2, 4, 1, 6, 3][:count]
        assert selection.names == tuple(f"x{j}" for j in places) and selection.size == count
        assert selection.fdr == pytest.approx(rate, abs=1e-3)
        design = np.c_[X[:, places], np.ones(ROWS)]
        best = design @ np.linalg.lstsq(design, posterior.predict())[0]
        # The pseudo rows, which select adds to the 120, keep the two from being equal.
        assert np.std(selection.predict() - best) < 0.03 * np.std(best)
    for bad in ({"fdr": 0}, {"fdr": 0.1, "size": 2}):
        with pytest.raises(ValueError, match="fdr"):
            posterior.select(**bad)


def test_predictions_from_mostly_zero_draws():
    X = linked(*[1] * 400, rows=250)
    posterior, _ = fit_to(independent(np.full(400, 0.003)), X, num_samples=200)
    expected = posterior.draws["beta"] @ X.T + posterior.draws["intercept"][..., None]
    np.testing.assert_allclose(posterior.predict_draws(noise=False), expected, atol=1e-12)


def test_a_discovered_product_brings_its_factor():
    assert untidy()[1].select(fdr=0.05).names == ("dose", "square", "year")


def test_nothing_in_is_an_answer_and_no_alarm():
    posterior, _ = fit_to(independent(np.zeros(3)), linked(3))
    assert not posterior.inclusion.any() and posterior.credible_sets() == []
    assert posterior.select(fdr=0.1).names == () and posterior.thin == 1
    np.testing.assert_allclose(posterior.select(fdr=0.1).predict(), posterior.predict())
    assert_unclipped(plots.inclusion(posterior))


def test_rare_visits_do_not_lengthen_a_run():
    is_in = independent([1, 0.5, 0.001, 0, 0, 1])
    is_in[0, 100:140, 3], is_in[2, 500:530, 5] = True, False
    with warnings.catch_warnings(action="error"):
        assert fit_to(is_in, linked(*[1] * 6))[0].thin == 1


@pytest.mark.parametrize("size", [1, 60])
def test_chains_that_hold_different_linked_columns_are_seen(size):
    """With 60 in a cluster, no one column is in often enough to tell."""
    each = [dict.fromkeys(range(i, i + size), 1 / size) for i in (0, size)]
    is_in = np.concatenate([taking_turns(2 * size, each[i == 3])[i : i + 1] for i in range(4)])
    with pytest.warns(jbridge.MixingWarning, match=r"16 times.*the inclusion of (one of )?'x"):
        fit_to(is_in, linked(size, size, between=0.8))


def test_slow_turns_are_seen():
    is_first = np.broadcast_to(np.arange(1000) // 125 % 2 == 0, SHAPE)
    with pytest.warns(jbridge.MixingWarning, match="the inclusion of 'x"):
        fit_to(np.stack([is_first, ~is_first], axis=-1), linked(2), thin=1)


def test_a_negative_coefficient_that_is_often_zero_has_its_diagnostics():
    draws = -np.random.default_rng(0).uniform(size=SHAPE) * independent([0.5])[..., 0]
    row = jbridge.Summary({"x": draws}, 0.9, [], ["x"])["x"]
    assert min(row["ess_bulk"], row["ess_tail"]) > 3000 and row["r_hat"] < 1.01


def test_what_would_smear_the_zeros_is_refused():
    weights = {"weights": np.linspace(1, 3, ROWS), "weighting": "survey"}
    posterior, _ = fit_to(independent([1, 0.3]), linked(2), **weights)
    assert posterior.summary()["x1"]["lower"] == 0 and "survey" in repr(posterior.summary())
    for call in (lambda: posterior.marginal(0), lambda: plots.marginals(posterior)):
        with pytest.raises(ValueError, match="point mass"):
            call()
    with pytest.raises(ValueError, match="exact zeros"):
        posterior.sandwich_draws()


@pytest.mark.parametrize("width", [10, 3000])
def test_the_plot_has_every_column_and_a_colour_for_each_set(width):
    is_in = taking_turns(width, {0: 0.5, 1: 0.5}, {5: 1}, background=1 / width)
    posterior, _ = fit_to(is_in, linked(2, *[1] * (width - 2)))
    figure = plots.inclusion(posterior)
    assert_unclipped(figure)
    every, *sets = (x.get_xydata()[:, :: -1 if width == 10 else 1] for x in figure.axes[0].lines)
    np.testing.assert_array_equal(every, np.c_[range(width), is_in.mean(axis=(0, 1))])
    assert [set(x[:, 0]) for x in sets] == [{0, 1}, {5}]
    assert len({x.get_color() for x in figure.axes[0].lines}) == 3
    assert len(plots.inclusion(posterior, [], ax=plt.subplots()[1]).axes[0].lines) == 1
    with pytest.raises(TypeError, match="credible_sets"):
        plots.inclusion(posterior, 0.95)
