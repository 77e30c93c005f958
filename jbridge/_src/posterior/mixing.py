"""The check of mixing that ends every run. It sorts nothing, so that it costs almost nothing."""

import numpy as np

from jbridge._src.messages import warn
from jbridge._src.posterior.diagnostics import MIN_DRAWS
from jbridge._src.runs.record import Record

MIN_ESS, MAX_R_HAT = 100, 1.05
_NUM_BATCHES = 32
_BLOCK_VALUES = 2**18


class MixingWarning(UserWarning):
    """The chains have too few effective draws, or disagree, so the results are unreliable."""


def check_mixing(record: Record) -> None:
    if record.shape[1] < MIN_DRAWS:
        warn(
            f"With fewer than {MIN_DRAWS} draws a chain, mixing cannot be checked. Raise "
            "num_samples before relying on the results.",
            MixingWarning,
        )
        return
    names, (ess, r_hat) = _estimate_all(record)
    if (ess >= MIN_ESS).all() and (r_hat <= MAX_R_HAT).all():
        return
    worst = np.argmax(r_hat) if r_hat.max() > MAX_R_HAT else np.argmin(ess)
    warn(
        f"The chains have not mixed well, so the results are unreliable: {names[worst]!r} has "
        f"about {ess[worst]:.0f} effective draws and an R-hat of {r_hat[worst]:.2f} (wanted: at "
        f"least {MIN_ESS}, and at most {MAX_R_HAT}). {_advice(record)}",
        MixingWarning,
    )


def estimate(draws: np.ndarray) -> np.ndarray:
    """Rough ESS, by batch means, and split R-hat, for draws of shape (chain, draw, parameter)."""
    num_chains, num_draws, width = draws.shape
    per_half = min(-(-_NUM_BATCHES // (2 * num_chains)), num_draws // 4)
    length = num_draws // (2 * per_half)
    # Measuring from one draw keeps the squares from cancelling, whatever the mean.
    batches = (draws[:, -2 * per_half * length :] - draws[0, -1]).reshape(-1, length, width)
    means = np.ones(length) @ batches / length
    square = np.einsum("bdp,bdp->p", batches, batches) / (len(batches) * length)

    def ratio(means: np.ndarray) -> np.ndarray:
        """The variance within groups of draws, over the variance between their means."""
        return (square - (means**2).mean(axis=0)) / means.var(axis=0, ddof=1)

    halves = means.reshape(2 * num_chains, per_half, width).mean(axis=1)
    half = per_half * length
    with np.errstate(divide="ignore", invalid="ignore"):
        # Draws that never move give 0 / 0, and count as the worst there can be.
        ess, agreement = np.fmax([len(means) * ratio(means), ratio(halves)], 0)
        return np.array([ess, np.sqrt((half - 1) / half * (1 + 1 / agreement))])


def _estimate_all(record: Record) -> tuple[list[str], np.ndarray]:
    draws, beta, problem = record.draws, record.coefficients, record.problem
    kept, width = (
        problem.entries(np.flatnonzero(problem.scaling.kept)),
        1 + _BLOCK_VALUES // beta[..., 0].size,
    )
    blocks = [estimate(beta[..., j : j + width]) for j in range(0, beta.shape[-1], width)]
    scalars: dict[str, np.ndarray] = {}
    for parameter in record.varying:
        if parameter.kind == "sampled":
            # Positive parameters have heavy tails, which would swamp a variance.
            is_positive = (
                parameter.support not in ("real", "ordered") and (draws[parameter.name] > 0).all()
            )
            elements = record.elements(parameter).items()
            scalars |= {name: np.log(x) if is_positive else x for name, x in elements}
    others = [estimate(np.stack(list(scalars.values()), axis=-1))] if scalars else []
    names = problem.coefficient_names
    return [*(names[j] for j in kept), *scalars], np.hstack([np.hstack(blocks)[:, kept], *others])


def _advice(record: Record) -> str:
    advice = f"Run longer, with posterior.extend({4 * record.shape[1]}) or a larger thin"
    if divergences := record.count("divergences"):
        return (
            f"{divergences:,} trajectories diverged and were rejected, as happens in heavy tails. "
            f"If the classes are separable, pass slab=2.5. Otherwise: {advice.lower()}."
        )
    moves = record.state.memory.get("tuned", {})
    if "blocks" in moves:
        return advice + '. Blocks mix badly when the fit is nearly exact: try sampler="stable".'
    if "hamiltonian" in moves and record.problem.family.gives("augment"):
        return advice + '. If the classes are separable, pass slab=2.5, or try sampler="stable".'
    if record.schedule.sampler.name == "triangle" and record.problem.prior.gives("draw_precision"):
        return advice + ', or try sampler="stable".'
    if "alpha" in record.state.position:
        return advice + ", or fix alpha."
    return advice + " and num_warmup."
