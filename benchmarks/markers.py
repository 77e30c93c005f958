"""Sweeps of blocks on thousands of columns: how their time grows, and a fit's memory."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jbridge
from benchmarks import measure

# Each has ten times the entries of the one before. Only the first fits in a processor's cache.
SHAPES = [(600, 1300), (1200, 6500), (3000, 26_000)]


def growth_rows() -> Iterator[list[Any]]:
    """The floor is reading X once, to multiply it by a vector."""
    rng, key = np.random.default_rng(0), jax.random.key(0)
    sampler = jbridge.sweep(jbridge.moves.Blocks())
    for rows, columns in SHAPES:
        X, y = rng.standard_normal((rows, columns)), rng.standard_normal(rows)
        model = jbridge.linear_model(X, y, alpha=1, tau=0.01, sigma2=1.0, solver="wide")
        kernel, position = sampler(model), {"beta": np.zeros(columns)}
        state, beta = kernel.init(position), position["beta"]
        sweep = measure.best_time(lambda k=kernel, s=state: k.step(key, s), 10)
        floor = measure.best_time(lambda X=X, beta=beta: X @ beta, 10)
        yield [f"{rows:,} × {columns:,}", 1e3 * sweep, 1e9 * sweep / X.size, sweep / floor]


def fit_mice(path: Path, num_samples: int) -> list[float]:
    with np.load(path) as file:
        X, y = file["X"].astype(float), file["y"]
    started = time.perf_counter()
    jbridge.fit(X, y, alpha=1, num_samples=num_samples, num_warmup=num_samples // 2)
    return [time.perf_counter() - started, measure.peak_megabytes()]


def main() -> None:
    path = Path(measure.parser(__doc__).parse_args().data_dir or ".", "mice.npz")
    measure.use_cores(2)
    measure.describe_machine()
    if path.exists():  # first, since a new process starts from its parent's peak
        rows = ([n, *measure.in_new_process(fit_mice, path, n)] for n in (200, 1000))
        measure.print_table(["Draws a chain, on mice", "Seconds", "Peak MB"], rows)
    with jax.enable_x64(True):
        measure.print_table(["Design", "ms a sweep", "ns an entry", "× floor"], growth_rows())


if __name__ == "__main__":
    main()
