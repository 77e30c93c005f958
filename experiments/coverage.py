"""How often do 90% intervals cover held-out rows of the eye data, and can LOO be used on wide data?

Run it with `python -m experiments.coverage --data-dir DATA`. Beside the real y are ones simulated
from the posterior, for which the model is right by construction.
"""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import jbridge
from experiments import harness
from experiments.workloads import load

LENGTHS = {"num_chains": 2, "num_samples": 400, "num_warmup": 200}
fit = functools.partial(jbridge.fit, alpha=0.5, progress=False, **LENGTHS)


def coverage(X: np.ndarray, y: np.ndarray, seed: int, **options: Any) -> list[float]:
    """In five folds: the share covered, and the root mean square error in predictive sds."""
    covered, errors = [], []
    for held in np.split(np.random.default_rng(seed).permutation(len(y)), 5):
        posterior = fit(np.delete(X, held, 0), np.delete(y, held), **options)
        lower, upper = posterior.predict_interval(X[held])
        covered += list((lower < y[held]) & (y[held] < upper))
        errors += list((y[held] - posterior.predict(X[held])) / (upper - lower) * 3.29)
    return [float(np.mean(covered)), float(np.sqrt(np.mean(np.square(errors))))]


def coverage_rows(X: np.ndarray, y: np.ndarray, count: int = 6) -> Iterator[list[Any]]:
    simulated = fit(X, y).predict_draws(seed=1)[0, ::60]
    vague = {"nu": jbridge.Gamma(1, 0.1), "sigma2": jbridge.InverseGamma(1, 0.01 * y.var())}
    cases: Any = {
        "α = ½": lambda i: coverage(X, y, i),
        "ν ~ Gamma(1, 0.1)": lambda i: coverage(X, y, i, **vague),
        "α = 1": lambda i: coverage(X, y, i, alpha=1),
        "α = ½, on simulated y": lambda i: coverage(X, simulated[i], i),
    }
    for name, case in cases.items():
        shares, errors = np.transpose([case(i) for i in range(count)])
        yield [name, shares.mean(), shares.min(), shares.max(), errors.mean()]


def main() -> None:
    import arviz

    data_dir = harness.parser(__doc__).parse_args().data_dir
    warnings.simplefilter("ignore")  # τ mixes slowly in such short runs, and predictions do not
    header = ["Eye, over six splits", "Covered", "Least", "Most", "Error, in predictive sds"]
    harness.print_table(header, coverage_rows(*load("eye", data_dir)))
    posterior = jbridge.fit(
        *load("riboflavin", data_dir), alpha=0.5, num_warmup=500, num_samples=1000
    )
    shapes = arviz.loo(posterior.to_arviz(), pointwise=True).pareto_k
    print(
        f"\nRiboflavin: Pareto k is over 0.7 for {int((shapes > 0.7).sum())} of {len(shapes)} rows."
    )


if __name__ == "__main__":
    main()
