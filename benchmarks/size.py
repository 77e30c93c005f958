"""How time and memory grow: with a design, with a factor's levels, and with fits of new shapes."""

import time
import tracemalloc
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import psutil

import jbridge
from benchmarks import measure


def short_fit(X: Any, y: Any, **keywords: Any) -> jbridge.Posterior:
    with warnings.catch_warnings(action="ignore", category=jbridge.MixingWarning):
        return jbridge.fit(X, y, num_samples=50, num_warmup=50, **keywords)


def design_rows() -> Iterator[list[Any]]:
    """What Python and NumPy allocate, in a second fit, which compiles nothing."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 100))
    y = X[:, 0] + rng.normal(size=len(X))
    weighted = {"weights": np.arange(len(X)) % 10, "weighting": "counts", "unshrunk": 0}
    for name, keywords in {"defaults": {}, "weights and a guard": weighted}.items():
        short_fit(X, y, **keywords)
        tracemalloc.start()
        short_fit(X, y, **keywords)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield [name, peak / X.nbytes]


def level_rows() -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    for count in (3000, 12_000):
        site, dose = np.arange(5 * count) % count, rng.normal(size=5 * count)
        frame = pd.DataFrame({"site": pd.Categorical(site), "dose": dose})
        y = rng.normal(size=count)[site] + dose + rng.normal(size=len(site))
        posterior = short_fit(frame, y, prior={"site": ("site", jbridge.priors.Bridge(alpha=2))})
        unseen, times = frame.assign(site=site + count), []
        for call in (
            posterior.select,
            posterior.summary,
            lambda p=posterior, rows=unseen: p.predict(rows, new_levels="prior"),
        ):
            started = time.process_time()
            call()
            times.append(time.process_time() - started)
        yield [f"{count:,}", *times]


def shape_rows() -> list[list[Any]]:
    rng, rows = np.random.default_rng(0), []
    for count in range(1, 31):
        X = rng.normal(size=(100 + count, 2 + count))
        short_fit(X, X[:, 0] + rng.normal(size=len(X)))
        rows.append([str(count), psutil.Process().memory_info().rss / 1e6])
    return [rows[i] for i in (0, 7, 19, 29)]


def main() -> None:
    measure.parser(__doc__).parse_args()
    measure.one_core()
    measure.describe_machine()
    measure.print_table(["Gaussian, 20,000 × 100", "Peak, × X"], design_rows())
    measure.print_table(["Levels", "select, s", "summary, s", "all unseen, s"], level_rows())
    measure.print_table(["Fits of new shapes", "Resident MB"], measure.in_new_process(shape_rows))


if __name__ == "__main__":
    main()
