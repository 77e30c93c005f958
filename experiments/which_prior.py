"""Which prior should I use? The default, three fixed αs and the horseshoe, in runs of one length.

Run it with `python -m experiments.which_prior --data-dir DATA`. Real data are scored by five-fold
cross validation, and are skipped if they are not in that folder. Each simulated truth has ten data
sets of 100 × 200, in which X explains three quarters of the variance, and 500 new rows for each.
"""

import functools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import jbridge
from experiments import harness
from experiments.workloads import load
from jbridge.priors import Bridge, Horseshoe

PRIORS = {
    "default": Bridge(),
    "α = ⅛": Bridge(0.125),
    "α = ½": Bridge(0.5),
    "α = 1": Bridge(1),
    "horseshoe": Horseshoe(),
}
REAL = {"eye": "gaussian", "riboflavin": "gaussian", "wheat": "gaussian", "colon": "logistic"}
# Given, so that a prior that mixes slowly gets no longer a run than the others.
LENGTHS = {"num_chains": 2, "num_warmup": 300, "num_samples": 500}
SIGNALS = {"sparse": 5, "medium": 30, "dense": 200}


class Trial(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    new_X: np.ndarray
    new_y: np.ndarray
    beta: np.ndarray | None = None


def simulated(
    num_signals: int, count: int = 10, width: int = 200, is_even: bool = False
) -> Iterator[Trial]:
    for seed in range(count):
        rng = np.random.default_rng(seed)
        X, beta = rng.normal(size=(600, width)), np.zeros(width)
        beta[:num_signals] = rng.normal(size=num_signals)
        beta = np.sign(beta) if is_even else beta
        beta *= 3**0.5 / np.linalg.norm(beta)
        y = X @ beta + rng.normal(size=600)
        yield Trial(X[:100], y[:100], X[100:], y[100:], beta)


def folds(X: np.ndarray, y: np.ndarray) -> Iterator[Trial]:
    """All train on as many rows, so that one compilation serves them."""
    order = np.random.default_rng(0).permutation(len(y))
    for held in np.array_split(order, 5):
        train = np.setdiff1d(order, held, assume_unique=True)[: len(y) * 4 // 5]
        yield Trial(X[train], y[train], X[held], y[held])


def assess(trials: list[Trial], family: str, prior: jbridge.Prior) -> dict[str, np.ndarray]:
    fit = functools.partial(jbridge.fit, family=family, prior=prior, progress=False, **LENGTHS)
    fit(*trials[0][:2], num_warmup=0, num_samples=1)  # to leave compilation out of the times
    results: dict[str, list[Any]] = {x: [] for x in ("score", "rows", "signals", "time", "ess")}
    for trial in trials:
        posterior, seconds = harness.timed(functools.partial(fit, trial.X, trial.y))
        each = posterior.log_likelihood(trial.new_X, trial.new_y)
        results["score"] += list(special.logsumexp(each, axis=(0, 1)) - np.log(each[..., 0].size))
        results["time"].append(seconds)
        results["ess"].append(posterior.summary()["tau"]["ess_bulk"])
        if family == "gaussian":
            lower, upper = posterior.predict_interval(trial.new_X)
            results["rows"] += list((lower < trial.new_y) & (trial.new_y < upper))
        if trial.beta is not None:
            lower, upper = np.quantile(posterior.draws["beta"], [0.05, 0.95], axis=(0, 1))
            results["signals"] += list(
                ((lower < trial.beta) & (trial.beta < upper))[trial.beta != 0]
            )
    return {name: np.array(values) for name, values in results.items()}


def compare(name: str, trials: list[Trial], family: str) -> Iterator[list[Any]]:
    results = {label: assess(trials, family, prior) for label, prior in PRIORS.items()}
    for label, result in results.items():
        gain = result["score"] - results["default"]["score"]
        if trials[0].beta is not None:  # the rows of one data set share its luck
            gain = gain.reshape(len(trials), -1).mean(axis=1)
        error = gain.std(ddof=1) / len(gain) ** 0.5
        means = [result[x].mean() if result[x].size else None for x in ("rows", "signals", "time")]
        change = f"{gain.mean():+.3f} ± {error:.3f}"
        yield [name, label, result["score"].mean(), change, *means, np.median(result["ess"])]


def rows(names: list[str], data_dir: Any) -> Iterator[list[Any]]:
    for name in (x for x in SIGNALS if x in names):
        yield from compare(name, list(simulated(SIGNALS[name])), "gaussian")
    for name in (x for x in REAL if x in names):
        try:
            trials = list(folds(*load(name, data_dir)))
        except OSError:
            yield [name, "no data"]
        else:
            yield from compare(name, trials, REAL[name])


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("names", nargs="*", default=[*SIGNALS, *REAL])
    options = parser.parse_args()
    harness.one_core()
    harness.describe_machine()
    warnings.simplefilter("ignore", jbridge.MixingWarning)  # τ's ESS is reported
    header = [
        "Data",
        "Prior",
        "Log score",
        "Less the default's",
        "New rows covered",
        "Signals covered",
    ]
    harness.print_table([*header, "Seconds", "τ's ESS"], rows(options.names, options.data_dir))


if __name__ == "__main__":
    main()
