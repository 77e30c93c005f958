"""Which tuned sweeps are right in float32? Simulation-based calibration of each.

The truth and y are drawn in float64 and rounded. A chain may fail, since that is loud, and is then
counted and left out. Run it with `python -m experiments.single_precision`.
"""

import argparse
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import stats

import jbridge
from experiments import harness
from jbridge import families

NUM_DRAWS = 19


class Case(NamedTuple):
    family: Any
    shape: tuple[int, int] = (100, 4)
    sampler: Any = "tuned"
    thin: int = 10


_BLOCKS = jbridge.sweep(jbridge.moves.Hyperparameters(-0.8), jbridge.moves.Blocks(4))
CASES = {
    "Gaussian": Case(families.Gaussian),
    "Gaussian, nested": Case(families.Gaussian, (100, 80)),
    "Gaussian, wide": Case(families.Gaussian, (12, 50), thin=20),
    "Gaussian, blocks": Case(families.Gaussian, (100, 10), _BLOCKS),
    "logistic": Case(families.Logistic),
    "logistic, 2,000 rows": Case(families.Logistic, (2000, 4), thin=5),
    "probit": Case(families.Probit),
    "Poisson": Case(families.Poisson),
    "negative binomial": Case(families.NegativeBinomial),
    "multinomial": Case(families.Multinomial),
    "ordinal": Case(families.Ordinal),
    "Student t": Case(families.StudentT, thin=20),
    "quantile": Case(families.Quantile, thin=20),
    "exponential power": Case(families.ExponentialPower, thin=20),
}
PRIOR = jbridge.priors.Bridge(0.5, jbridge.Gamma(40, 5))  # light enough that no count overflows


def simulate(case: Case, count: int) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    rng, family = np.random.default_rng(0), case.family.example()
    X = rng.uniform(-1, 1, case.shape).astype("float32")
    with jax.enable_x64(True):
        model = jbridge.model(X.astype(float), np.ones(len(X)), family, prior=PRIOR)

        def draw(key: jax.Array) -> dict[str, jax.Array]:
            keys = jax.random.split(key, 3)
            position = model.family.draw_parameters(keys[0]) | model.prior.draw_parameters(keys[1])
            beta = model.prior.simulate(keys[2], model.columns.size, position)
            return position | {"beta": beta.reshape(model.columns.beta_shape)}

        truth = jax.device_get(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), count)))
    eta = np.einsum("rj,dj...->rd...", X, truth["beta"])
    y = family.simulate(rng, eta, truth | {x: y.default for x, y in family.row_keywords.items()})
    return X, *jax.tree.map(lambda x: x.astype("float32"), (y.T, truth))


def calibrate(case: Case, count: int) -> tuple[int, dict[str, float]]:
    """How many chains failed, and the p-value of uniform ranks for each statistic."""
    X, responses, truths = simulate(case, count)

    def one(inputs: Any) -> Any:
        key, y, truth = inputs
        model = jbridge.model(X, y, case.family.example(), prior=PRIOR)
        lengths = {"num_samples": NUM_DRAWS, "num_warmup": 150, "thin": case.thin}
        run = jbridge.sample(key, model, case.sampler, num_chains=1, **lengths)

        def statistics(position: Any) -> Any:
            firsts = {name: x.ravel()[0] for name, x in position.items()}
            return firsts | {"log density": jbridge.logdensity(model, position)}

        drawn = jax.vmap(statistics)({name: run.draws[name][0] for name in truth})
        ranks = jax.tree.map(lambda x, true: (x < true).sum(), drawn, statistics(truth))
        return ranks, run.info.failure.any()

    with jax.enable_x64(False):
        inputs = jax.random.split(jax.random.key(1), count), responses, truths
        ranks, failed = jax.device_get(jbridge.map_datasets(one, inputs, batch_size=25))
    counts = {name: np.bincount(x[~failed], minlength=NUM_DRAWS + 1) for name, x in ranks.items()}
    return int(failed.sum()), {name: stats.chisquare(x).pvalue for name, x in counts.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=1000)
    count = parser.parse_args().datasets

    def row(name: str) -> list[Any]:
        failed, p_values = calibrate(CASES[name], count)
        least = min(p_values, key=p_values.__getitem__)
        return [name, failed, len(p_values), p_values[least], least]

    harness.print_table(["Sweep", "Failed", "Tests", "Least p-value", "Of"], map(row, CASES))


if __name__ == "__main__":
    main()
