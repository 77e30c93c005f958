"""A large dense design is read in blocks, and a Gaussian one is held once."""

import tracemalloc
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import jbridge
from jbridge._src.design import row_blocks
from jbridge._src.errors import memory
from jbridge._src.sampling import runner


def sampled_model(*arguments, **keywords):
    with mock.patch.object(runner, "run_chains", side_effect=InterruptedError) as start:
        with pytest.raises(InterruptedError):
            jbridge.fit(*arguments, **keywords)
        return start.call_args.args[1]


def case(name, num_rows, width):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(num_rows, width))
    y = X[:, 0] + rng.normal(size=num_rows)
    if name == "plain":
        return X, y, {}
    if name == "named":
        return pd.DataFrame(X).add_prefix("x").assign(y=y), "y", {}
    if name == "as given":
        return X, y, {"standardize": False, "intercept": False}
    X[:, 1] += 9 + X[:, 0]
    X[:, 2], X[:, 4], X[7, 5] = X[:, 1] * X[:, 3], 1, np.nan
    frame = pd.DataFrame(X[:, :-2]).add_prefix("x").assign(site=rng.choice(list("abc"), num_rows))
    rows = {"weights": rng.poisson(2, num_rows), "precision": rng.uniform(1, 9, num_rows)}
    return frame, y, rows | {"offset": X[:, 6], "missing": "drop", "unshrunk": "x0"}


@pytest.mark.filterwarnings("ignore:Constant columns", "ignore:.*missing")
@pytest.mark.parametrize("name", ["plain", "named", "untidy"])
def test_a_gaussian_fit_allocates_under_twice_its_design(name):
    X, y, keywords = case(name, 20_000, 100)
    sampled_model(X, y, **keywords)  # for what it imports and compiles
    tracemalloc.start()
    sampled_model(X, y, **keywords)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 8 * 20_000 * 100


@pytest.mark.filterwarnings("ignore:Constant columns", "ignore:.*missing")
@pytest.mark.parametrize("name", ["plain", "as given", "untidy"])
def test_blocks_and_condensed_rows_give_the_model_that_all_the_rows_do(name, monkeypatch):
    X, y, keywords = case(name, 2000, 10)
    whole = sampled_model(X, y, **keywords)
    monkeypatch.setattr(row_blocks, "_LEAST_ENTRIES", 1)
    few = sampled_model(X, y, **keywords)
    assert len(few.likelihood.y) < 20 < len(whole.likelihood.y)

    def facts(model):
        own, matrix = jax.device_get((model.likelihood, model.design.to_array()))
        squares = own.remainder + own.projected @ own.projected
        sums = own.correlation, squares, own.spread, own.log_precisions, own.total_weight
        return jax.tree.leaves((matrix.T @ matrix, sums, model.prior, model.columns))

    for ours, expected in zip(facts(few), facts(whole), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-8)


def test_condensing_hides_no_improper_posterior():
    X, y, _ = case("plain", 40_000, 10)
    with pytest.raises(ValueError, match="fits y exactly"):
        sampled_model(X, X @ np.arange(10), sigma2=jbridge.InverseGamma(0, 0))
    X[:, 2] = X[:, 0] + X[:, 1] + 1e-13 * X[:, 2]
    with pytest.raises(ValueError, match="linearly dependent"):
        sampled_model(X, y, unshrunk=[0, 1, 2], confounded=())


def test_a_sampler_of_the_users_own_gets_every_row():
    X, y, _ = case("plain", 40_000, 10)
    sampler = jbridge.sweep(jbridge.moves.Blocks())
    assert len(sampled_model(X, y, sampler=sampler).likelihood.y) == 40_000


def test_only_a_tall_gaussian_design_may_take_a_third_of_the_memory(monkeypatch):
    X, y, _ = case("plain", 40_000, 10)
    monkeypatch.setattr(memory, "total_bytes", lambda: 3 * X.nbytes)
    sampled_model(X, y)
    for arguments in ((X, y > 0, "logistic"), (X.reshape(100, -1), y[:100])):
        with pytest.raises(MemoryError, match="dense"):
            jbridge.fit(*arguments)
