"""Every workload of docs/performance.md, by name: the paper's, simulated ones, and local files."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from experiments import datasets

LOGISTIC = ("sonar", "caravan", "rare", "colon", "sparse")
WIDE = ("wheat", "mice", "riboflavin", "eye")  # Gaussian, and y is standardised too


def load(name: str, data_dir: Path | None) -> tuple[Any, np.ndarray]:
    """X and y. Any other name is read from `NAME.npz` in `data_dir`, or raises `OSError`."""
    if name in datasets.NAMES:
        return datasets.load(name, data_dir)
    if name == "sparse":
        return sparse()
    if name == "rare":
        return rare()
    with np.load(Path(data_dir or ".", f"{name}.npz")) as file:
        X, y = file["X"].astype(float), file["y"]
    X = datasets.standardize(X[:, X.std(axis=0) > 0])
    return X, datasets.standardize(y) if name in WIDE else y


def sparse() -> tuple[Any, np.ndarray]:
    """20,000 × 2,000 binary columns at 1% density, of which 50 matter."""
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((20_000, 2000), density=0.01, format="csr", rng=rng)
    X.data[:] = 1
    logit = X[:, :50] @ (2 * rng.standard_normal(50)) - 1
    return X, (rng.logistic(size=len(logit)) < logit).astype(float)


def rare() -> tuple[np.ndarray, np.ndarray]:
    """50,000 × 100 correlated columns, of which ten matter, with 0.5% events."""
    rng = np.random.RandomState(0)
    X = rng.standard_normal((50_000, 100))
    X = datasets.standardize(X + 0.7 * rng.standard_normal((50_000, 1)))
    logit = X[:, :10] @ (0.4 * (-1) ** np.arange(10)) - 5.8
    return X, 1.0 * (rng.rand(50_000) < 1 / (1 + np.exp(-logit)))
