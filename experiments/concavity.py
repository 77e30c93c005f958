"""The posterior of α on the diabetes data under a uniform prior, and how well it mixes."""

import numpy as np
from matplotlib.figure import Figure

import jbridge
from experiments import common, datasets
from experiments.common import Results, Settings

SCALINGS = ("Columns of unit norm", "Columns of unit variance")
NUM_LAGS = 20


def compute(settings: Settings) -> Results:
    X, y = datasets.load("diabetes")
    posteriors = [
        jbridge.fit(
            design,
            y,
            alpha=jbridge.Beta(1, 1),
            sampler="stable",
            intercept=False,
            standardize=False,
            num_samples=5000 if settings.quick else 25_000,
            num_warmup=500,
        )
        for design in (X / np.sqrt(len(X)), X)
    ]
    alpha = np.array([posterior.draws["alpha"] for posterior in posteriors])
    return {"alpha": alpha, "ess": np.array([common.bulk_ess(draws) for draws in alpha])}


def autocorrelation(draws: np.ndarray) -> np.ndarray:
    """At lags 0 to `NUM_LAGS`, for draws of shape (chain, draw)."""
    centred, length = draws - draws.mean(), draws.shape[1]
    products = [
        (centred[:, lag:] * centred[:, : length - lag]).mean() for lag in range(NUM_LAGS + 1)
    ]
    return np.array(products) / products[0]


def tabulate(results: Results) -> str:
    header = ("", "Mean", "5%", "95%", "P(α > 0.9)", "Lag-1 autocorrelation", "ESS per sweep")
    rows = [
        (
            name,
            x.mean(),
            *np.quantile(x, [0.05, 0.95]),
            (x > 0.9).mean(),
            autocorrelation(x)[1],
            ess / x.size,
        )
        for name, x, ess in zip(SCALINGS, results["alpha"], results["ess"], strict=True)
    ]
    return common.markdown_table(header, rows)


def draw(results: Results) -> Figure:
    figure, (density, memory) = common.new_figure(1, 2, height=3.2)
    colours = (common.BLUE, common.ORANGE)
    for name, draws, colour in zip(SCALINGS, results["alpha"], colours, strict=True):
        density.hist(draws.ravel(), 50, (0, 1), density=True, color=colour, alpha=0.6)
        memory.plot(autocorrelation(draws), "o-", color=colour, markersize=4, label=name)
    density.set(title="Posterior of α", xlabel="α", ylabel="density", xlim=(0, 1))
    memory.set(title="Autocorrelation of its draws", xlabel="lag", xticks=range(0, NUM_LAGS + 1, 5))
    memory.legend(frameon=False)
    return figure
