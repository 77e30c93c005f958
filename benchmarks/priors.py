"""The horseshoe beside R's bayesreg, and the cost of groups and blocks beside a plain sweep.

The measure is that of `benchmarks.tuned`, on one core, with `fit`'s default priors.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks import measure, peers
from benchmarks.tuned import rates
from experiments.workloads import load
from jbridge.priors import Bridge, Horseshoe

DEFAULTS = {"standardize": True, "intercept": True, "sampler": "auto"}
ROUNDS, WARMUP = 3, 500


def available(names: dict[str, int], data_dir: Any) -> Iterator[tuple[str, Any, Any, int]]:
    for name, draws in names.items():
        try:
            yield name, *load(name, data_dir), draws
        except OSError:
            print(f"{name}: no data")


def horseshoe_rows(data_dir: Any) -> Iterator[list[Any]]:
    for name, X, y, draws in available({"diabetes_x2": 10_000, "eye": 8000}, data_dir):
        contenders: Any = {"ours": measure.Fit(X, y, draws, WARMUP, prior=Horseshoe(), **DEFAULTS)}
        if peers.has_r_package("bayesreg"):
            contenders["peer"] = functools.partial(peers.run_bayesreg, X, y, draws, WARMUP)
        timings = measure.race(contenders, WARMUP, ROUNDS, bulk=False)
        each, row = {x: rates(timing, ROUNDS) for x, timing in timings.items()}, [name]
        for x, timing in timings.items():
            row += [timing.microseconds_per_sweep, each[x]["ess"]]
        yield row + [each["ours"][x] / each["peer"][x] for x in ("beta", "tau") if "peer" in each]


def cost_rows(data_dir: Any) -> Iterator[list[Any]]:
    lengths = {"diabetes": 20_000, "diabetes_x2": 4000, "sonar": 2000, "eye": 1000, "wheat": 200}
    for name, X, y, draws in available(lengths | {"riboflavin": 100}, data_dir):
        columns = np.arange(X.shape[1])
        thirds = {f"part{i}": (x, Bridge()) for i, x in enumerate(np.array_split(columns, 3))}
        options = DEFAULTS | {"family": "logistic" if name == "sonar" else "gaussian"}
        priors = Bridge(), Bridge(groups=columns // 4), thirds
        fits: Any = {
            i: measure.Fit(X, y, draws, 200, prior=x, **options) for i, x in enumerate(priors)
        }
        plain, *others = measure.race(fits, 200, ROUNDS, bulk=False).values()
        yield [name, plain.microseconds_per_sweep, *(x.seconds / plain.seconds for x in others)]


def main() -> None:
    parser = measure.parser(__doc__)
    parser.add_argument("tables", nargs="*", default=["horseshoe", "cost"])
    arguments = parser.parse_args()
    measure.one_core()
    measure.describe_machine()
    if "horseshoe" in arguments.tables:
        print(
            "R's bayesreg" + " is not installed: no ratios." * (not peers.has_r_package("bayesreg"))
        )
        header = ["Horseshoe", "µs/sweep", "ESS/sweep", "Peer's µs", "Peer's ESS", "× peer", "τ"]
        measure.print_table(header, horseshoe_rows(arguments.data_dir))
    if "cost" in arguments.tables:
        header = ["Workload", "Plain µs/sweep", "Groups of 4, × plain", "3 blocks, × plain"]
        measure.print_table(header, cost_rows(arguments.data_dir))


if __name__ == "__main__":
    main()
