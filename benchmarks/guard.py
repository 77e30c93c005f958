"""What the guard against confounding adds to the time of a default fit, on one core."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jbridge
from benchmarks import measure
from experiments.confounding import DESIGNS, simulate

ROUNDS = 5


def rows() -> Iterator[list[Any]]:
    for name in ("p = 30, strong", "p = 200, strong", "logistic", "Cox"):
        X, y, keywords, _ = simulate(DESIGNS[name], seed=0)
        fit = functools.partial(
            jbridge.fit, X, y, DESIGNS[name].family, unshrunk=0, progress=False, **keywords
        )
        fits = functools.partial(fit, confounded=()), fit
        rounds = [[measure.timed(each)[1] for each in fits] for _ in range(1 + ROUNDS)]
        plain, guarded = map(min, zip(*rounds[1:], strict=True))  # the first round compiles
        yield [name, plain, guarded, guarded / plain]


def main() -> None:
    measure.one_core()
    measure.describe_machine()
    warnings.simplefilter("ignore", jbridge.MixingWarning)
    measure.print_table(["Design", "Seconds with `confounded=()`", "By default", "Ratio"], rows())


if __name__ == "__main__":
    main()
