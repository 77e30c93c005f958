"""Do the intervals of an unshrunk treatment cover its effect when shrunk columns confound it?

Run it with `python -m experiments.confounding`. Each design has 200 data sets, fitted by default
and with `confounded=()`. The first four follow Hahn, Carvalho, Puelz and He (2018): six columns
explain a share of the treatment's variance, and six that overlap them explain y.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np

import jbridge


class Design(NamedTuple):
    num_rows: int
    width: int
    explained: float  # the share of the treatment's variance that X explains
    is_hidden: bool = False  # whether the confounders' own effects cancel the treatment's in y
    is_binary: bool = False
    family: str = "gaussian"


DESIGNS = {
    "p = 30, strong": Design(100, 30, 0.9, is_hidden=True),
    "p = 200, strong": Design(100, 200, 0.9, is_hidden=True),
    "p = 200, moderate": Design(100, 200, 0.5),
    "p = 200, randomised": Design(100, 200, 0.0),
    "binary treatment": Design(100, 200, 0.8, is_binary=True),
    "binary treatment, randomised": Design(100, 200, 0.0, is_binary=True),
    "logistic": Design(300, 60, 0.8, is_binary=True, family="logistic"),
    "logistic, randomised": Design(300, 60, 0.0, is_binary=True, family="logistic"),
    "Cox": Design(200, 60, 0.8, is_binary=True, family="cox"),
    "Cox, randomised": Design(200, 60, 0.0, is_binary=True, family="cox"),
}


def simulate(design: Design, seed: int) -> tuple[np.ndarray, np.ndarray, dict[str, Any], float]:
    """X with the treatment first, y, any other keywords for `fit`, and the true effect."""
    rng, size = np.random.default_rng(seed), design.num_rows
    X, own = rng.standard_normal((size, design.width)), rng.standard_normal(6)
    propensity = X[:, :6].sum(axis=1) * np.sqrt(design.explained / 6)
    treatment = propensity + np.sqrt(1 - design.explained) * rng.standard_normal(size)
    treatment = 1.0 * (treatment > 0) if design.is_binary else treatment
    effect = 0.5 if design.is_binary else np.sqrt(0.05 / (1 - design.explained))
    eta = effect * treatment + X[:, 3:9] @ own * np.sqrt(0.7 / (own @ own))
    eta += (-effect if design.is_hidden else 0.6) * propensity
    X = np.column_stack([treatment, X])
    if design.family == "cox":
        lives, ends = rng.exponential(np.exp(-eta)), rng.exponential(3, size)
        return X, np.minimum(lives, ends), {"event": lives < ends}, effect
    if design.family == "logistic":
        return X, 1.0 * (eta + rng.logistic(size=size) > 0), {}, effect
    return X, eta + 0.5 * rng.standard_normal(size), {}, effect


def intervals(design: Design, count: int, **options: Any) -> tuple[np.ndarray, ...]:
    """For each data set: whether its 95% interval covers, and how wide it is."""
    results = []
    for seed in range(count):
        X, y, keywords, effect = simulate(design, seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jbridge.MixingWarning)
            posterior = jbridge.fit(X, y, design.family, unshrunk=0, **keywords, **options)
        lower, upper = np.quantile(posterior.draws["beta"][..., 0], [0.025, 0.975])
        results.append((lower < effect < upper, upper - lower))
    return tuple(np.transpose(results))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=200, help="data sets for each design")
    parser.add_argument("--alpha", type=float, help="to fix it, even where it would be learnt")
    options = parser.parse_args()
    print("| Design | Coverage (mean width) | With `confounded=()` |\n|---|---|---|")
    for name, design in DESIGNS.items():
        lengths = {"num_chains": 1, "num_warmup": 200, "num_samples": 800}
        runs = (
            intervals(design, options.count, confounded=x, alpha=options.alpha, **lengths)
            for x in (None, ())
        )
        cells = (f"{covers.mean():.1%} ({widths.mean():.3f})" for covers, widths in runs)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
