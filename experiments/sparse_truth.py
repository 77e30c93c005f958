"""Are σ and the signals recovered, when 5 columns of 1,000 explain three quarters of 100 rows?

Run it with `python -m experiments.sparse_truth`. The true σ is 1, and intervals are 90% ones.
"""

import warnings
from typing import Any

import numpy as np

import jbridge
from experiments import harness
from experiments.which_prior import simulated
from jbridge.priors import Bridge

PRIORS = {
    "default": Bridge(),
    "α = ½": Bridge(0.5),
    "exact zeros": Bridge(inclusion=jbridge.Beta(1, 100)),
}
LENGTHS: dict[str, Any] = {"num_chains": 1, "num_warmup": 300, "num_samples": 700}


def assess(sizes: str, label: str, count: int) -> list[Any]:
    medians, noises, signals = [], [], []
    for trial in simulated(5, count, width=1000, is_even=sizes == "equal"):
        draws = jbridge.fit(trial.X, trial.y, prior=PRIORS[label], progress=False, **LENGTHS).draws
        lower, median, upper = np.quantile(np.sqrt(draws["sigma2"]), [0.05, 0.5, 0.95])
        medians.append(median)
        noises.append(lower < 1 < upper)
        lower, upper = np.quantile(draws["beta"][..., :5], [0.05, 0.95], axis=(0, 1))
        signals.append((lower < trial.beta[:5]) & (trial.beta[:5] < upper))
    return [sizes, label, np.median(medians), np.mean(noises), np.mean(signals)]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--count", type=int, default=100, help="of data sets")
    parser.add_argument("--sizes", nargs="*", default=["equal", "normal"], help="of the signals")
    parser.add_argument("--priors", nargs="*", default=list(PRIORS))
    options = parser.parse_args()
    harness.one_core()
    warnings.simplefilter("ignore", jbridge.MixingWarning)  # the runs are short on purpose
    header = ["Sizes", "Prior", "Median σ", "σ covered", "Signals covered"]
    harness.print_table(
        header, (assess(x, label, options.count) for x in options.sizes for label in options.priors)
    )


if __name__ == "__main__":
    main()
