"""Every reference posterior, in both precisions. Exits with 1 if one disagrees."""

import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jbridge
from benchmarks import measure
from experiments.datasets import load
from tests import references
from tests.monte_carlo import z_limit

# The triangle sampler mixes too slowly on the collinear designs to be judged there.
OTHERS = [
    ("boston_qr_alpha_0.5", "triangle", "auto"),
    ("sonar20_logistic", "triangle", "auto"),
    ("sonar20_logistic", "stable", "cg"),
    ("diabetes_alpha_0.5", "stable", "wide"),
    ("nir_alpha_0.5", "stable", "wide"),
    ("sonar20_logistic", "tuned", "wide"),
]


def compare(
    name: str, X: np.ndarray, y: np.ndarray, sampler: str, solver: str, **lengths: int
) -> float | None:
    """The largest z-score over its limit, or None if the run failed loudly."""
    model = references.build_model(name, X, y, solver=solver)
    try:
        run = jbridge.sample(jax.random.key(0), model, sampler, **{"num_samples": 10_000} | lengths)
    except jbridge.SamplingError:
        return None
    scores = references.z_scores(name, run.draws)
    return abs(scores).max() / z_limit(scores.size)


def rows(data_dir: Any, verdicts: list[bool]) -> Iterator[list[Any]]:
    every = [
        (name, sampler, "auto") for name in references.ENTRIES for sampler in ("stable", "tuned")
    ]
    for name, sampler, solver in every + OTHERS:
        X, y = load(references.ENTRIES[name]["workload"], data_dir)
        double, single = (
            compare(name, X.astype(dtype), y.astype(dtype), sampler, solver)
            for dtype in (np.float64, np.float32)
        )
        verdicts += [double is not None and double < 1, single is None or single < 1]
        yield [name, sampler, solver, double or "error", single or "error"]


def main() -> None:
    data_dir = measure.parser(__doc__).parse_args().data_dir
    verdicts: list[bool] = []
    with jax.enable_x64(True):
        header = ["Reference", "Sampler", "Solver", "float64 z / limit", "float32 z / limit"]
        measure.print_table(header, rows(data_dir, verdicts))
    sys.exit(not all(verdicts))


if __name__ == "__main__":
    main()
