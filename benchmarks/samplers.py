"""The stable and triangle samplers beside each other and beside R's, on one core.

These are the figures behind `sampler="auto"`, and the paper's comparison of efficiency.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jbridge
from benchmarks import measure, peers
from experiments.datasets import load

WARMUP = 500
ORTHOGONAL = {"boston_qr": 3000, "ortho1000": 500}
OURS = ("stable", "triangle", "tuned")
PAPER = ("diabetes", "diabetes_x2", "diabetes_qr", "boston", "boston_x2", "boston_qr")


def compare(
    X: Any, y: Any, num_samples: int, alpha: Any, **peer: measure.Contender
) -> tuple[dict[str, measure.Timing], str]:
    """Every timing, and the sampler that "auto" picks."""
    ours = {
        name: measure.Fit(X, y, num_samples, WARMUP, alpha=alpha, sampler=name) for name in OURS
    }
    chosen = ours["stable"].fit(sampler="auto", num_samples=1, num_warmup=0).sampler
    return measure.race(peer | ours, WARMUP, rounds=2), chosen


def summarise(timings: dict[str, measure.Timing], chosen: str) -> list[Any]:
    speeds = {name: timings[name].ess_per_second for name in OURS}
    return [*speeds.values(), chosen, speeds[chosen] / max(speeds.values())]


def orthogonal_rows(data_dir: Any, has_r: bool) -> Iterator[list[Any]]:
    for name, num_samples in ORTHOGONAL.items():
        X, y = load(name, data_dir)
        for alpha in (0.5, 0.7):
            peer = {
                method: peers.bayesbridge(
                    X, y, num_samples, WARMUP, alpha=alpha, ortho=True, method=method
                )
                for method in (("stb", "tri") if has_r else ())
            }
            timings, chosen = compare(X, y, num_samples, alpha, **peer)
            speeds = [timings[method].ess_per_second for method in peer]
            ratio = [timings[chosen].ess_per_second / max(speeds)] if has_r else []
            yield [name, alpha, *summarise(timings, chosen), *speeds, *ratio]


def other_rows(data_dir: Any) -> Iterator[list[Any]]:
    X, y = load("boston_qr", data_dir)
    noise = np.random.default_rng(0).standard_normal(X.shape)
    cases = {
        "boston_qr, α estimated": (X, y, jbridge.Beta(1, 1)),
        "boston_qr, α = ⅛": (X, y, 0.125),
        "boston_qr + 1% noise, α = 0.7": (X + 0.01 * noise, y, 0.7),
        "boston_qr + 30% noise, α = 0.7": (X + 0.3 * noise, y, 0.7),
        "10 of its columns + 1% noise, α = 0.7": ((X + 0.01 * noise)[:, :10], y, 0.7),
        "10 of its columns, α = 0.7": (X[:, :10], y, 0.7),
        "diabetes, α = 0.7": (*load("diabetes"), 0.7),
    }
    for name, (X, y, alpha) in cases.items():
        yield [name, *summarise(*compare(X, y, 2000 if X.shape[1] > 10 else 10_000, alpha))]


def paper_rows(data_dir: Any) -> Iterator[list[Any]]:
    for name in PAPER:
        timings, chosen = compare(*load(name, data_dir), 3000, 0.5)
        per_100k = [
            1e5 * timing.ess_per_sweep for timing in (timings["stable"], timings["triangle"])
        ]
        yield [name, *per_100k, *summarise(timings, chosen)]


def main() -> None:
    data_dir = measure.parser(__doc__).parse_args().data_dir
    measure.one_core()
    measure.describe_machine()
    has_r = peers.announce_r()
    ours = ["Stable ESS/s", "Triangle ESS/s", "Tuned ESS/s", "auto", "auto / best"]
    header = ["Orthogonal", "α", *ours, "R stable ESS/s", "R triangle ESS/s", "auto / R's best"]
    measure.print_table(header, orthogonal_rows(data_dir, has_r))
    measure.print_table(["Other cases", *ours], other_rows(data_dir))
    header = ["The paper's, α = ½", "Stable ESS/100k", "Triangle ESS/100k", *ours]
    measure.print_table(header, paper_rows(data_dir))


if __name__ == "__main__":
    main()
