"""The check of mixing that ends every run.

The verdict rests on the summary's figures. Those sort each parameter's draws, which would take
minutes for 100,000 of them, so a rough estimate that sorts nothing picks the few to look at.
"""

from typing import NamedTuple

import numpy as np

from jbridge._src.errors.messages import warn
from jbridge._src.posterior.diagnostics import MIN_DRAWS, diagnose
from jbridge._src.runs.record import Record

MIN_ESS, MAX_R_HAT = 100, 1.05
# The rough figures are noisy, so a parameter is looked at well before it reaches those limits.
_SUSPECT_ESS, _SUSPECT_R_HAT = 250, 1.02
_MAX_SUSPECTS, _SUSPECTS_AT_ONCE = 256, 16
_NUM_BATCHES = 32
_BLOCK_VALUES = 2**18


class MixingWarning(UserWarning):
    """The chains have too few effective draws, or disagree, so the results are unreliable."""


class _Unmixed(NamedTuple):
    name: str
    ess: float  # the lesser of the bulk's and the tails'
    r_hat: float


def has_mixed(record: Record) -> bool:
    return _find_unmixed(record) is None


def check_mixing(record: Record, verdict: bool | None = None) -> None:
    """`verdict` is that of `has_mixed`, for a run that chose its own length."""
    if record.shape[1] < MIN_DRAWS:
        warn(
            f"With fewer than {MIN_DRAWS} draws a chain, mixing cannot be checked. Raise "
            "num_samples before relying on the results.",
            MixingWarning,
        )
        return
    if verdict or (worst := _find_unmixed(record)) is None:
        return
    effort = f", even in {record.schedule.thin} times the usual sweeps" * (verdict is not None)
    warn(
        f"The chains have not mixed well{effort}, so the results are unreliable: {worst.name!r} "
        f"has about {worst.ess:.0f} effective draws and an R-hat of {worst.r_hat:.2f} (wanted: at "
        f"least {MIN_ESS}, and at most {MAX_R_HAT}). {_advice(record, verdict is not None)}",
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


def _find_unmixed(record: Record) -> _Unmixed | None:
    """One of the worst parameters, if any fails."""
    beta, problem = record.coefficients, record.problem
    others: dict[str, np.ndarray] = {}
    tamed = []
    for parameter in (each for each in record.varying if each.kind == "sampled"):
        elements = record.elements(parameter)
        others |= elements
        # Positive parameters have heavy tails, which would swamp a variance.
        is_bounded = parameter.support not in ("real", "ordered")
        tamed += [np.log(x) if is_bounded and (x > 0).all() else x for x in elements.values()]
    is_kept = np.isin(range(beta.shape[-1]), problem.entries(np.flatnonzero(problem.scaling.kept)))
    doubt = np.append(
        np.where(is_kept, _doubt(beta), 0), _doubt(np.stack(tamed, axis=-1)) if tamed else []
    )
    suspects = np.argsort(-doubt, kind="stable")[: min((doubt > 1).sum(), _MAX_SUSPECTS)]
    rest = list(others.values())
    for i in range(0, len(suspects), _SUSPECTS_AT_ONCE):
        places = suspects[i : i + _SUSPECTS_AT_ONCE]
        draws = [beta[..., j] if j < len(is_kept) else rest[j - len(is_kept)] for j in places]
        found = diagnose(np.array(draws))
        # Draws that never move give NaN, and count as the worst there can be.
        ess = np.nan_to_num(np.fmin(found["ess_bulk"], found["ess_tail"]), nan=0)
        r_hat = np.where(ess > 0, found["r_hat"], np.inf)
        if (is_apart := r_hat > MAX_R_HAT).any() or ess.min() < MIN_ESS:
            worst = np.nanargmax(r_hat) if is_apart.any() else np.argmin(ess)
            name = [*problem.coefficient_names, *others][places[worst]]
            return _Unmixed(name, ess[worst], r_hat[worst])
    return None


def _doubt(draws: np.ndarray) -> np.ndarray:
    """For each parameter, above 1 if its centre or its spread may have mixed badly."""
    width, doubts = 1 + _BLOCK_VALUES // draws[..., 0].size, []
    for j in range(0, draws.shape[-1], width):
        block = draws[..., j : j + width]
        centre, spread = estimate(block), estimate(abs(block - block.mean(axis=(0, 1))))
        ess, r_hat = np.minimum(centre[0], spread[0]), np.maximum(centre[1], spread[1])
        doubts.append(np.maximum(_SUSPECT_ESS / (ess + 1e-9), (r_hat - 1) / (_SUSPECT_R_HAT - 1)))
    return np.concatenate(doubts)


def _advice(record: Record, was_lengthened: bool) -> str:
    """More of the same comes first, unless that has been tried."""
    longer = f"posterior.extend({4 * record.shape[1]}) or a larger thin and num_warmup"
    if was_lengthened:
        usual = "Look for columns that are nearly equal, or try a prior that shrinks less sharply."
        return f"{_remedy(record) or usual} Failing that, run longer still, with {longer}."
    return f"Run longer, with {longer}. {_remedy(record)}".strip()


def _remedy(record: Record) -> str:
    if divergences := record.count("divergences"):
        return (
            f"{divergences:,} trajectories diverged and were rejected, as happens in heavy tails. "
            "If the classes are separable, pass slab=2.5."
        )
    moves = record.state.memory.get("tuned", {})
    if "blocks" in moves:
        return 'Blocks mix badly when the fit is nearly exact: try sampler="stable".'
    if "hamiltonian" in moves and record.problem.family.gives("augment"):
        return 'If the classes are separable, pass slab=2.5, or try sampler="stable".'
    if record.schedule.sampler.name == "triangle" and record.problem.prior.gives("draw_precision"):
        return 'Try sampler="stable".'
    return "It may help to fix alpha." if "alpha" in record.state.position else ""
