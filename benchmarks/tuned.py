"""`sampler="auto"` beside the paper's stable sampler and the peers, on one core, with four chains.

The measure is the lesser of bulk and tail ESS for the worst coefficient, a second, with warm-up.
A workload whose data are not in --data-dir is skipped.
"""

import functools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jbridge
from benchmarks import measure, peers
from experiments.workloads import LOGISTIC, WIDE, load
from jbridge._src.posterior.diagnostics import diagnose


class Workload(NamedTuple):
    data: str
    alpha: float
    draws: int  # for each chain in each round, after a tenth as many of warm-up, and at most 500
    peer: str | None = None
    stable_draws: int | None = None  # if it is too slow for as many; 0 to leave it out
    rounds: int = 3


PAPER = {"diabetes": 25_000, "diabetes_x2": 6000, "boston_x2": 5000, "nir": 3000}
WORKLOADS = [
    *(Workload(x, alpha, n, "BayesBridge") for alpha in (0.5, 0.7) for x, n in PAPER.items()),
    Workload("wheat", 1, 2500, "BGLR", stable_draws=0),
    Workload("mice", 1, 500, "BGLR", stable_draws=0, rounds=1),
    Workload("wheat", 0.5, 4000, stable_draws=400, rounds=1),
    Workload("sonar", 0.5, 5000),
    Workload("caravan", 0.5, 5000, stable_draws=800),
    Workload("rare", 0.5, 1000, stable_draws=200, rounds=1),
    Workload("riboflavin", 0.5, 600, rounds=1),
    Workload("eye", 0.5, 3000),
    Workload("colon", 0.5, 1000, rounds=1),
    Workload("boston_qr", 0.5, 20_000),
    Workload("ortho1000", 0.5, 3000),
    Workload("sparse", 0.5, 1000, rounds=1),
]


def options_for(name: str) -> dict[str, Any]:
    """The paper's model on its own workloads. The rest are standardised, with conjugate priors."""
    common = {"standardize": True, "intercept": True, "nu": jbridge.Gamma(1, 0.1)}
    if name in LOGISTIC:
        return common | {"family": "logistic"}
    if name in WIDE:
        return common | {"sigma2": jbridge.InverseGamma(1, 0.01)}
    return {"sigma2": jbridge.InverseGamma(*(1, 1) if name == "nir" else (0, 0))}


def warmup_for(draws: int) -> int:
    return min(draws // 10, 500)


def contenders(work: Workload, X: Any, y: np.ndarray) -> dict[str, measure.Contender]:
    lengths = {
        "auto": work.draws,
        "stable": work.draws if work.stable_draws is None else work.stable_draws,
    }
    options = options_for(work.data) | {"alpha": work.alpha}
    result: dict[str, Any] = {
        name: measure.Fit(X, y, draws, warmup_for(draws), sampler=name, **options)
        for name, draws in lengths.items()
        if draws
    }
    run = (X, y, work.draws, warmup_for(work.draws))
    if work.peer == "BayesBridge" and peers.r_blas():
        result["peer"] = peers.bayesbridge(
            *run, alpha=work.alpha, sigma2=tuple(vars(options["sigma2"]).values())
        )
    if work.peer == "BGLR" and peers.has_r_package("BGLR"):
        result["peer"] = functools.partial(peers.run_bglr, *run)
    return result


def rates(timing: measure.Timing, rounds: int) -> dict[str, float]:
    """Effective samples a second. Past 300 columns, it watches the 100 with the largest means."""
    beta = timing.draws["beta"]
    watched = np.argsort(-abs(beta.mean(axis=(0, 1))))[: 100 if beta.shape[-1] > 300 else None]
    series = {name: timing.draws[name][None] for name in ("tau", "sigma2") if name in timing.draws}
    series["beta"] = np.moveaxis(beta[..., watched], -1, 0)
    results = {name: diagnose(draws) for name, draws in series.items()}
    least = {name: min(x["ess_bulk"].min(), x["ess_tail"].min()) for name, x in results.items()}
    return {name: ess / rounds / timing.seconds for name, ess in least.items()} | {
        "ess": least["beta"] / rounds / timing.num_draws
    }


def rows(chosen: list[Workload], data_dir: Path | None, results: list[Any]) -> Iterator[list[Any]]:
    for work in chosen:
        try:
            X, y = load(work.data, data_dir)
        except OSError:
            yield [work.data, work.alpha, "no data"]
            continue
        timings = measure.race(
            contenders(work, X, y), warmup_for(work.draws), work.rounds, bulk=False
        )
        each = {name: rates(timing, work.rounds) for name, timing in timings.items()}
        results.append({"data": work.data, "alpha": work.alpha, "peer_name": work.peer, **each})
        ours = each["auto"]
        ratios = [
            ours[name] / each[other][name] if name in each.get(other, ()) else None
            for other in ("stable", "peer")
            for name in ("beta", "tau", "sigma2")
        ]
        speed = timings["auto"].microseconds_per_sweep
        yield [work.data, work.alpha, speed, ours["ess"], ours["beta"], *ratios[:5]]


def plot(results: list[Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 6), layout="constrained")
    axes = figure.subplots()
    styles = {
        "stable": ("o", "the paper's sampler, in JAX"),
        "peer": ("D", "BayesBridge or BGLR, in R"),
    }
    for other, (marker, label) in styles.items():
        points = [
            (x["auto"]["beta"] / x[other]["beta"], i) for i, x in enumerate(results) if other in x
        ]
        axes.plot(*zip(*points, strict=True), marker, label=f"against {label}")
    axes.axvline(1, color="0.5", linewidth=1)
    axes.set_yticks(range(len(results)), [f"{x['data']}, α = {x['alpha']:g}" for x in results])
    axes.set(
        xscale="log", xlabel="Effective samples a second for the worst coefficient, as a multiple"
    )
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.invert_yaxis()
    axes.grid(color="0.9")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("names", nargs="*", help="the workloads to run; by default all")
    parser.add_argument("--output", type=Path, default=Path("results"))
    arguments, results = parser.parse_args(), []
    measure.one_core()
    measure.describe_machine()
    peers.announce_r()
    print("R's BGLR" + ("" if peers.has_r_package("BGLR") else " is not installed: no ratios."))
    chosen = [x for x in WORKLOADS if x.data in arguments.names or not arguments.names]
    header = [
        "Workload",
        "α",
        "µs/sweep",
        "ESS/sweep",
        "ESS/s",
        "× stable",
        "τ",
        "σ²",
        "× peer",
        "τ",
    ]
    measure.print_table(header, rows(chosen, arguments.data_dir, results))
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "speed.json").write_text(json.dumps(results))
    plot(results, arguments.output / "speed.png")


if __name__ == "__main__":
    main()
