"""Whether `fit`'s defaults and `select` give good answers on wide data, and on pure noise."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

import jbridge
from benchmarks import measure
from experiments.workloads import load

FOLDS = 10
FAMILIES: dict[str, dict[str, Any]] = {
    "gaussian": {},
    "logistic": {},
    "quantile": {"quantile": 0.5},
    "exponential_power": {"power": 1},
}
# With `nu=None` these get the default, which is R2(1, 1) on all of them.
PRIORS = (jbridge.Gamma(1, 0.1), None)
LENGTHS = {"num_chains": 2, "num_warmup": 500, "num_samples": 1000}
fit = functools.partial(jbridge.fit, alpha=0.5, progress=False, **LENGTHS)


def folds(num_rows: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Every fold trains on as many rows, so that one compilation serves all."""
    order, size = np.random.default_rng(0).permutation(num_rows), -(-num_rows // FOLDS)
    for held in np.array_split(order, FOLDS):
        yield np.setdiff1d(order, held, assume_unique=True)[: num_rows - size], held


def held_out_rows(data_dir: Any) -> Iterator[list[Any]]:
    """Squared errors, as shares of y's variance."""
    for name in ("riboflavin", "eye", "wheat", "colon"):
        try:
            X, y = load(name, data_dir)
        except OSError:
            yield [name, "no data"]
            continue
        family = "logistic" if name == "colon" else "gaussian"
        predictions, sizes = np.zeros((3, len(y))), []
        for train, held in folds(len(y)):
            for i, nu in enumerate(PRIORS):
                posterior = fit(X[train], y[train], family, nu=nu)
                predictions[i, held] = posterior.predict(X[held])
            names, beta, intercept = posterior.select()
            eta = X[held] @ beta + intercept
            predictions[2, held] = special.expit(eta) if family == "logistic" else eta
            sizes.append(len(names))
        gamma, default, selected = (predictions - y) ** 2 / y.var()
        errors = [x.std() / len(y) ** 0.5 for x in (gamma, default - gamma)]
        ratio = selected.mean() / default.mean()
        yield [name, gamma.mean(), default.mean(), *errors, ratio, f"{min(sizes)}–{max(sizes)}"]


def noise_rows() -> Iterator[list[Any]]:
    """The variance of the fitted predictor, which should be 0, when y has a variance of 1."""
    for shape, alpha in (((100, 2000), 0.5), ((400, 190), 2)):
        rng = np.random.default_rng(0)
        X, y = rng.standard_normal(shape), rng.standard_normal(shape[0])
        for family, options in FAMILIES.items():
            row: list[Any] = [f"{shape[0]} × {shape[1]:,}, α = {alpha}", family]
            for nu in PRIORS:
                response = y > 0 if family == "logistic" else y
                draws = fit(X, response, family, alpha=alpha, nu=nu, **options).draws
                noise = draws["sigma2"] ** 0.5 if family == "gaussian" else draws.get("scale")
                fitted = X @ draws["beta"].mean(axis=(0, 1))
                row += [fitted.var(), None if noise is None else np.median(noise)]
            yield row


def main() -> None:
    data_dir = measure.parser(__doc__).parse_args().data_dir
    warnings.simplefilter("ignore", jbridge.MixingWarning)
    header = ["Pure noise", "Family", "Gamma: fit", "σ or scale", "R2: fit", "σ or scale"]
    measure.print_table(header, noise_rows())
    header = ["Held out", "Gamma", "R2", "se", "se of change", "select, × R2", "Columns"]
    measure.print_table(header, held_out_rows(data_dir))


if __name__ == "__main__":
    main()
