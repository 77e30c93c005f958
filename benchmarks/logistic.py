"""Logistic regression beside OHDSI's bayesbridge, on one core: sonar, and a large sparse design.

Both have α = ½, ν ~ Gamma(2, 2), a slab of 2.5 and a flat intercept. Both stop conjugate
gradients at a root mean square residual of 10⁻⁵ prior standard deviations.
"""

import functools
from typing import Any

import scipy.sparse

from benchmarks import measure, peers
from experiments.workloads import load

SLAB = 2.5
OPTIONS = {"family": "logistic", "intercept": True, "slab": SLAB}


def compare(
    name: str, X: Any, y: Any, num_samples: int, num_warmup: int, has_peer: bool
) -> list[Any]:
    fit = measure.Fit(X, y, num_samples, num_warmup, **OPTIONS)
    fit(0)
    megabytes = measure.peak_megabytes()  # before the peer adds to it
    options = {"num_samples": num_samples, "num_warmup": num_warmup, "num_chains": 4}
    design = scipy.sparse.csr_matrix(X) if scipy.sparse.issparse(X) else X
    peer = functools.partial(peers.run_ohdsi, design, y, slab=SLAB, solver=fit.solver, **options)
    timings = measure.race({"ours": fit} | ({"peer": peer} if has_peer else {}), num_warmup, 2)
    ours, theirs = timings["ours"], timings.get("peer")
    row = [name, fit.solver, ours.microseconds_per_sweep, ours.ess_per_sweep, megabytes]
    if theirs:
        row += [theirs.microseconds_per_sweep, theirs.ess_per_sweep, theirs.seconds / ours.seconds]
        row += [ours.ess_per_second / theirs.ess_per_second]
        row += [ours.draws["tau"].mean() / theirs.draws["tau"].mean()]  # is it the same posterior?
    return row


def main() -> None:
    data_dir = measure.parser(__doc__).parse_args().data_dir
    measure.one_core()
    measure.describe_machine()
    has_peer = peers.announce_ohdsi()
    cases = [
        ("sparse", *load("sparse", data_dir), 40, 20),
        ("sonar", *load("sonar", data_dir), 5000, 500),
    ]
    header = ["Workload", "Solver", "µs/sweep", "ESS/sweep", "Peak MB so far", "Peer µs/sweep"]
    header += ["Peer ESS/sweep", "Sweeps/s ratio", "ESS/s ratio", "Mean τ ratio"]
    measure.print_table(header, (compare(*case, has_peer) for case in cases))


if __name__ == "__main__":
    main()
