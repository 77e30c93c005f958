"""The ten diabetes marginals at α = ½, against the classical estimate, the mean and the modes."""

import numpy as np
from matplotlib.figure import Figure

import jbridge
from experiments import common, datasets
from experiments.common import Results, Settings

# Each estimate's colour and marker.
ESTIMATES = {
    "Classical, one start": (common.ORANGE, "v"),
    "Classical, ten starts": (common.PINK, "^"),
    "Posterior mean": (common.BLUE, "o"),
    "Marginal mode": ("black", "x"),
    "Joint mode": (common.GREEN, "s"),
}


def compute(settings: Settings) -> Results:
    X, y = datasets.load("diabetes")
    X = X / np.sqrt(len(X))  # the paper's figure has columns of unit norm
    as_given = {"intercept": False, "standardize": False}
    candidates = np.geomspace(10, 10_000, 10 if settings.quick else 400)
    classical = [jbridge.classical(X, y, nu=candidates, num_starts=k, **as_given) for k in (1, 10)]
    lengths = {"num_warmup": 500, "num_samples": 2000 if settings.quick else 50_000}
    posterior = jbridge.fit(X, y, sampler="stable", **lengths, **as_given)
    joint = jbridge.posterior_mode(jbridge.linear_model(X, y))
    if not joint.converged:
        raise RuntimeError("The search for the joint mode did not converge.")

    draws, columns = {"max_draws": 100 if settings.quick else 10_000}, range(X.shape[1])
    modes = [posterior.marginal_modes(j, **draws) for j in columns]
    curves = [posterior.marginal(j, **draws) for j in columns]
    estimates = [
        *(estimate.beta for estimate in classical),
        posterior.draws["beta"].mean(axis=(0, 1)),
        [tallest for tallest, *_ in modes],
        joint.beta,
    ]
    return {
        "estimates": np.array(estimates),
        "num_modes": np.array([len(found) for found in modes]),
        "nu": np.array([estimate.nu for estimate in classical]),
        "lead_over_zero": np.array(joint.logdensity - joint.logdensity_at_zero),
        **{f"curve{j}": np.array(curve) for j, curve in enumerate(curves)},
    }


def tabulate(results: Results) -> str:
    rows = [
        (name, *row) for name, row in zip(ESTIMATES, results["estimates"].round() + 0, strict=True)
    ]
    rows.append(("Number of marginal modes", *results["num_modes"]))
    return common.markdown_table(("", *datasets.DIABETES_COLUMNS), rows) + (
        "\nGCV chose ν = {:.0f} from one start and {:.0f} from ten. ".format(*results["nu"])
        + f"The joint mode's log density is {results['lead_over_zero']:.1f} above that of β = 0.\n"
    )


def draw(results: Results) -> Figure:
    figure, axes = common.new_figure(2, 5, height=5.2)
    for j, (panel, column) in enumerate(zip(axes, datasets.DIABETES_COLUMNS, strict=True)):
        (grid, density), values = results[f"curve{j}"], results["estimates"][:, j]
        panel.fill_between(
            grid, density / density.max(), facecolor=common.GREY, edgecolor="#666666", linewidth=0.6
        )
        # The estimates go on rungs below the density, since several often coincide.
        for rung, (name, (colour, marker)) in enumerate(ESTIMATES.items()):
            panel.plot(values[rung], -0.1 * (rung + 1), marker, color=colour, label=name)
        visible = np.r_[grid[density > 0.003 * density.max()], values]
        margin = 0.06 * np.ptp(visible)
        panel.set(title=column, yticks=[], xlim=(visible.min() - margin, visible.max() + margin))
        panel.spines["left"].set_visible(False)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    return figure
