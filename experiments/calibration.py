"""Simulation-based calibration (Talts and others, 2018) of every sampler and family.

Each data set is drawn from the prior. If the sampler is right, the rank of the true value among
the posterior draws is uniform. Run it with `python -m experiments.calibration`.
"""

import argparse
import functools
import itertools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import jbridge

SAMPLERS = ("stable", "triangle", "tuned")
# Sized for three columns, on which `tuned` would pick only the first and the last.
MOVES = {
    "over_relaxation": jbridge.moves.OverRelaxation(),
    "nested": jbridge.moves.Nested(size=2, num_sweeps=2),
    "blocks": jbridge.moves.Blocks(size=2),
    "rescaling": jbridge.moves.Rescaling(),
    "hamiltonian": jbridge.moves.Hamiltonian(),
}
FAMILIES = ("gaussian", "logistic", "quantile", "exponential_power")
NUM_ROWS, NUM_COLUMNS, NUM_DRAWS, THIN = 12, 3, 19, 30
QUANTILE, POWER = 0.8, 1.3
ALPHA, NU, NOISE = jbridge.Beta(6, 3), jbridge.Gamma(8, 4), jbridge.InverseGamma(4, 3)


def sweep_of(move: jbridge.Move) -> Any:
    """A whole sampler around one move. Rescaling cannot turn β, so it needs another beside it."""
    others = [jbridge.moves.NormalMixture()] if move.name == "rescaling" else []
    return jbridge.sweep(jbridge.moves.Hyperparameters(rho=-0.8), *others, move)


def simulate(key: Array, family: str, alpha: Any) -> tuple[jbridge.Model, dict[str, Array]]:
    """A model of data drawn from its own prior, and the parameters that made them."""
    keys, truth = jax.random.split(key, 6), {}
    if isinstance(alpha, jbridge.Beta):
        truth["alpha"] = jax.random.beta(keys[0], alpha.a, alpha.b)
    exponent = truth.get("alpha", alpha)
    nu, noise = jax.random.gamma(keys[1], jnp.array([NU.shape, NOISE.shape], float))
    truth["nu"], dispersion = nu / NU.rate, NOISE.scale / noise
    standard = jbridge.random.exponential_power(keys[2], exponent, NUM_COLUMNS)
    truth["beta"] = truth["nu"] ** (-1 / exponent) * standard
    X = jax.random.normal(keys[3], (NUM_ROWS, NUM_COLUMNS)) + 0.5  # the shift correlates them
    mean, priors = X @ truth["beta"], {"alpha": alpha, "nu": NU}

    if family == "logistic":
        y = jax.random.logistic(keys[4], mean.shape) < mean
        return jbridge.logistic_model(X, y, **priors), truth
    if family == "gaussian":
        y = mean + dispersion**0.5 * jax.random.normal(keys[4], mean.shape)
        return jbridge.linear_model(X, y, sigma2=NOISE, **priors), truth | {"sigma2": dispersion}
    if family == "quantile":
        up, down = jax.random.exponential(keys[4], (2, NUM_ROWS))
        y = mean + dispersion * (up / QUANTILE - down / (1 - QUANTILE))
        model = jbridge.quantile_model(X, y, QUANTILE, scale=NOISE, **priors)
        return model, truth | {"scale": dispersion}
    scale = dispersion ** (1 / POWER)
    y = mean + scale * jbridge.random.exponential_power(keys[4], POWER, NUM_ROWS)
    model = jbridge.exponential_power_model(X, y, POWER, scale=NOISE, **priors)
    return model, truth | {"scale": scale}


def ranks_of_one(
    sampler: Any, family: str, alpha: Any, key: Array
) -> tuple[dict[str, Array], Array]:
    data_key, chain_key = jax.random.split(key)
    model, truth = simulate(data_key, family, alpha)
    run = jbridge.sample(
        chain_key, model, sampler, num_chains=1, num_samples=NUM_DRAWS, num_warmup=200, thin=THIN
    )

    # The log density is there because a sampler that ignored y would pass on the rest.
    def statistics(position: dict[str, Array]) -> dict[str, Array]:
        density = jbridge.logdensity(model, position)
        return position | {"beta": position["beta"][0], "log density": density}

    drawn = jax.vmap(statistics)({name: run.draws[name][0] for name in truth})
    ranks = jax.tree.map(lambda draws, true: (draws < true).sum(), drawn, statistics(truth))
    return ranks, run.info.failure.any()


def rank_counts(
    sampler: Any, family: str, num_datasets: int, alpha: Any = ALPHA
) -> dict[str, np.ndarray]:
    """For each statistic, how often the truth had each rank."""
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(0), num_datasets)
        study = functools.partial(ranks_of_one, sampler, family, alpha)
        ranks, failed = jax.device_get(jbridge.map_datasets(study, keys, batch_size=50))
    if failed.any():
        raise RuntimeError(f"{failed.sum()} chains failed for the {sampler} sampler on {family}.")
    return {name: np.bincount(rank, minlength=NUM_DRAWS + 1) for name, rank in ranks.items()}


def plot(
    results: dict[tuple[str, str], dict[str, np.ndarray]], num_datasets: int, path: Path
) -> None:
    from matplotlib.figure import Figure

    columns = ("beta", "alpha", "nu", "noise", "log density")
    figure = Figure(figsize=(9, len(results)), layout="constrained")
    axes = figure.subplots(len(results), len(columns), sharex=True, sharey=True)
    band = stats.binom(num_datasets, 1 / (NUM_DRAWS + 1)).interval(0.99)
    for row, ((sampler, family), counts) in zip(axes, results.items(), strict=True):
        counts = counts | {"noise": counts.get("sigma2", counts.get("scale"))}
        row[0].set_ylabel(
            f"{sampler.removeprefix('over_')}\n{family.replace('exponential_', 'exp. ')}"
        )
        for panel, name in zip(row, columns, strict=True):
            panel.set(xticks=[], yticks=[], frame_on=counts[name] is not None)
            if counts[name] is not None:
                panel.axhspan(*band, color="0.85")
                panel.bar(range(NUM_DRAWS + 1), counts[name], width=0.8)
    for panel, title in zip(axes[0], ("β₁", "α", "ν", "σ² or scale", "log density"), strict=True):
        panel.set_title(title)
    figure.supxlabel(
        f"Rank of the truth, in {num_datasets:,} data sets. Grey: 99% band for one bar."
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=2000)
    parser.add_argument("--figure", type=Path, default=Path("results/calibration.png"))
    arguments, results = parser.parse_args(), {}
    print("p-values of χ² tests of uniform ranks")
    for sampler, family in [
        *itertools.product(SAMPLERS, FAMILIES),
        *((x, "gaussian") for x in MOVES),
    ]:
        chosen = sweep_of(MOVES[sampler]) if sampler in MOVES else sampler
        counts = results[sampler, family] = rank_counts(chosen, family, arguments.datasets)
        tests = (f"{name} {stats.chisquare(each).pvalue:.3f}" for name, each in counts.items())
        print(f"{sampler:16}{family:19}", *tests, sep="  ", flush=True)
    plot(results, arguments.datasets, arguments.figure)


if __name__ == "__main__":
    main()
