"""How often quantile regression's 90% intervals cover the truth, under several kinds of noise."""

import argparse
import warnings

import numpy as np
from scipy import stats

import jbridge

QUANTILES = (0.1, 0.5, 0.9, 0.97)
# Each noise's law, and how fast its spread grows with the first column.
NOISES = {
    "normal": (stats.norm(), 0.0),
    "Student t, 3 df": (stats.t(3), 0.0),
    "exponential": (stats.expon(), 0.0),
    "normal, sd 1 + x₁/2": (stats.norm(), 0.5),
}


def coverage(quantile: float, noise: str, num_datasets: int, num_rows: int) -> np.ndarray:
    """For a strong slope, a weak one and the intercept. A third column has no effect."""
    rng, (law, fan), hits = np.random.default_rng(0), NOISES[noise], []
    truth = {"x0": 1 + fan * law.ppf(quantile), "x1": 0.4, "intercept": law.ppf(quantile)}
    for _ in range(num_datasets):
        X = rng.uniform(-1.73, 1.73, (num_rows, 3))
        y = X @ [1, 0.4, 0] + (1 + fan * X[:, 0]) * law.rvs(num_rows, random_state=rng)
        with warnings.catch_warnings(action="ignore", category=jbridge.MixingWarning):
            posterior = jbridge.fit(
                X, y, "quantile", quantile=quantile, num_chains=2, num_warmup=500, num_samples=600
            )
        draws = posterior.summary().draws
        hits.append([0.05 < (draws[name] < x).mean() < 0.95 for name, x in truth.items()])
    return np.mean(hits, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=200)
    parser.add_argument("--rows", type=int, default=200)
    arguments = parser.parse_args()
    print("| Noise |", *(f"q = {q} |" for q in QUANTILES))
    print("|---" * (len(QUANTILES) + 1) + "|")
    for noise in NOISES:
        shares = (coverage(q, noise, arguments.datasets, arguments.rows) for q in QUANTILES)
        cells = (", ".join(f"{100 * x:.0f}" for x in each) + " |" for each in shares)
        print(f"| {noise} |", *cells, flush=True)


if __name__ == "__main__":
    main()
