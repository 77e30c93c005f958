"""Data and fits that the tests share. Each new shape or setting compiles for seconds."""

import functools
from unittest import mock

import jax
import numpy as np
import pandas as pd

import jbridge
from jbridge._src.posterior.diagnostics import diagnose
from jbridge._src.runs import running

BETA = np.array([3.0, 0.0, -0.2, 0.0])
NAMES = ["dose", "age", "height", "weight"]
SETTINGS = {
    "gaussian": {},
    "logistic": {},
    "quantile": {"quantile": 0.9},
    "exponential_power": {"power": 1.0},
}


def simulate(family="gaussian", seed=0, num_rows=200):
    """Columns with unlike means and sds, so that a slip in units shows."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(num_rows, 4)) * [1, 0.1, 10, 3] + [0, 5, -20, 1]
    signal = X @ BETA - 4
    if family == "logistic":
        return X, 1.0 * (rng.logistic(size=num_rows) < signal)
    return X, signal + 2 * rng.normal(size=num_rows)


@functools.cache
def fitted(family="gaussian"):
    return jbridge.fit(*simulate(family), family, names=NAMES, **SETTINGS[family])


def clinic():
    """A frame that codes to four columns, and its y."""
    X, y = simulate()
    site = np.random.default_rng(1).choice(["north", "east", "west"], len(y))
    frame = pd.DataFrame({"dose": X[:, 0], "site": site, "height": X[:, 2]})
    return frame, y + 5 * (site == "west")


def posed(*arguments, entry=jbridge.fit, **keywords):
    """The problem that `fit` would sample, without compiling a sampler."""
    with mock.patch.object(running, "run", side_effect=StopIteration) as start:
        try:
            entry(*arguments, **keywords)
        except StopIteration:
            return start.call_args.args[0]


def mean_and_error(draws):
    """The mean of (chain, draw, parameter) draws, and its Monte Carlo standard error."""
    ess = diagnose(np.moveaxis(draws, -1, 0))["ess_bulk"]
    return draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / np.sqrt(ess)


def assert_same_posterior(first, second):
    """In the means and sds of the coefficients, the intercept and log ν."""
    stacks = [
        np.dstack([each.draws["beta"], each.draws["intercept"], np.log(each.draws["nu"])])
        for each in (first, second)
    ]
    centre = stacks[0].mean(axis=(0, 1))
    for power in (1, 2):
        (a, a_error), (b, b_error) = (mean_and_error((x - centre) ** power) for x in stacks)
        np.testing.assert_array_less(abs(a - b), 4.5 * np.hypot(a_error, b_error))


def assert_same_draws(first, second):
    np.testing.assert_equal(first.draws, second.draws)
    np.testing.assert_equal(first.info, second.info)


class Compilations:
    """Counts XLA's compilations inside a `with` block."""

    def __enter__(self):
        self.count = 0
        jax.monitoring.register_event_duration_secs_listener(self._listen)
        return self

    def __exit__(self, *exception):
        jax.monitoring.unregister_event_duration_listener(self._listen)

    def _listen(self, event, duration, **details):
        self.count += event.endswith("backend_compile_duration")
