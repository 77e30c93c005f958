"""What the guard against confounding adds to the time of a fit with default priors, on one core."""

from collections.abc import Iterator
from typing import Any

from benchmarks import measure
from benchmarks.priors import DEFAULTS
from experiments.confounding import DESIGNS, simulate

DRAWS, WARMUP, ROUNDS = 1000, 500, 5


def rows() -> Iterator[list[Any]]:
    for name in ("p = 30, strong", "p = 200, strong", "logistic", "Cox"):
        X, y, keywords, _ = simulate(DESIGNS[name], seed=0)
        options = DEFAULTS | keywords | {"family": DESIGNS[name].family, "unshrunk": 0}
        fits: Any = {
            "plain": measure.Fit(X, y, DRAWS, WARMUP, confounded=(), **options),
            "guarded": measure.Fit(X, y, DRAWS, WARMUP, **options),
        }
        plain, guarded = measure.race(fits, WARMUP, ROUNDS, bulk=False).values()
        yield [name, plain.seconds, guarded.seconds, guarded.seconds / plain.seconds]


def main() -> None:
    measure.one_core()
    measure.describe_machine()
    measure.print_table(["Design", "Seconds with `confounded=()`", "By default", "Ratio"], rows())


if __name__ == "__main__":
    main()
