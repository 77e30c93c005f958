"""Default fits with exact zeros: their time, and what they say of pure noise.

Every prior is `Bridge(inclusion=Beta(1, p))`. `experiments.finemapping` has the race with susieR,
and `experiments.sparse_truth` their coverage.
"""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import jbridge
from benchmarks import measure

NUM_DATA_SETS = 40


def fit(X: np.ndarray, y: np.ndarray, **options: Any) -> jbridge.Posterior:
    prior = jbridge.priors.Bridge(inclusion=jbridge.Beta(1, X.shape[1]))
    return jbridge.fit(X, y, prior=prior, progress=False, **options)


def simulate(seed: int, shape: tuple[int, int], count: int) -> Any:
    """X and y, of which the first `count` columns explain three quarters. σ is 1."""
    rng = np.random.default_rng(seed)
    X, beta = rng.normal(size=shape), rng.normal(size=count)
    beta = np.sign(beta)
    beta *= 3**0.5 / (np.linalg.norm(beta) or 1)
    return X, X[:, :count] @ beta + rng.normal(size=len(X))


def speed_rows(data_dir: Path | None) -> Iterator[list[Any]]:
    problems = {"20 signals in 1,000 × 20,000": simulate(0, (1000, 20_000), 20)}
    if (path := Path(data_dir or ".", "finemapping.npz")).exists():
        with np.load(path) as file:
            problems["574 × 1,001 linked markers"] = file["X"].astype(float), file["y"][:, 0]
    for name, (X, y) in problems.items():
        times = []
        for _ in range(2):
            started, used = time.perf_counter(), time.process_time()
            posterior = fit(X, y)
            times.append(time.perf_counter() - started)
        used, count = time.process_time() - used, (posterior.draws["beta"] != 0).sum(axis=-1)
        yield [name, *times, used, posterior.thin, count.mean(), measure.bulk_ess(count)[0]]


def noise_row() -> list[Any]:
    sigmas, covers, false = [], [], []
    for seed in range(NUM_DATA_SETS):
        posterior = fit(*simulate(seed, (100, 1000), 0))
        low, middle, high = np.quantile(posterior.draws["sigma2"] ** 0.5, [0.05, 0.5, 0.95])
        sigmas.append(middle)
        covers.append(low < 1 < high)
        false.append(len(posterior.credible_sets()))
    return [np.median(sigmas), np.mean(covers), sum(false)]


def main() -> None:
    data_dir = measure.parser(__doc__).parse_args().data_dir
    measure.use_cores(2)
    measure.describe_machine()
    header = ["Problem", "Seconds, with compiling", "Without", "Of CPU", "Thin", "Included"]
    measure.print_table([*header, "Its ESS"], speed_rows(data_dir))
    measure.print_table(["Median σ on pure noise", "σ covered", "False sets"], [noise_row()])


if __name__ == "__main__":
    main()
