"""What learning α costs and how it mixes, beside fits at α = ½ and under the horseshoe.

Each is a fit with no lengths given, on two cores. The second of two is timed, so none compiles.
"""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jbridge
from experiments import harness
from experiments.workloads import LOGISTIC, load
from jbridge.priors import Bridge, Horseshoe

PRIORS = {"default": Bridge(), "α = ½": Bridge(0.5), "horseshoe": Horseshoe()}


def rows(names: list[str], labels: list[str], data_dir: Any) -> Iterator[list[Any]]:
    for name in names:
        family = "logistic" if name in LOGISTIC else "gaussian"
        fit = functools.partial(jbridge.fit, *load(name, data_dir), family, progress=False)
        for label in labels:
            fit(prior=PRIORS[label], num_warmup=0, num_samples=1)
            posterior, seconds = harness.timed(functools.partial(fit, prior=PRIORS[label]))
            row = posterior.summary()["alpha" if label == "default" else "tau"]
            sweeps = posterior.draws["tau"].size * posterior.thin
            yield [name, label, seconds, posterior.thin, row["mean"], row["ess_bulk"] / sweeps]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("names", nargs="*", default=["eye", "riboflavin", "wheat", "colon"])
    parser.add_argument("--priors", nargs="*", default=list(PRIORS))
    options = parser.parse_args()
    harness.use_cores(2)
    harness.describe_machine()
    warnings.simplefilter("ignore", jbridge.MixingWarning)  # of the fits that only compile
    header = ["Data", "Prior", "Seconds", "thin", "Mean of α or τ", "Its ESS a sweep"]
    harness.print_table(header, rows(options.names, options.priors, options.data_dir))


if __name__ == "__main__":
    main()
