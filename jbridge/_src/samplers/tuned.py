"""The fastest exact sweep that we know for a model. Its rules come from `benchmarks/tuned.py`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jbridge._src import capabilities
from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.state import Info, State
from jbridge._src.design import stamps
from jbridge._src.families.block_noise import BlockNoise, ReportExplained
from jbridge._src.model.model import Model
from jbridge._src.moves import collapsed, lines, whitened, windows
from jbridge._src.moves.backup import Backup
from jbridge._src.moves.blocks import Blocks, saving
from jbridge._src.moves.box import Box
from jbridge._src.moves.coordinate_slice import CoordinateSlice
from jbridge._src.moves.dilation import Dilation, thresholds
from jbridge._src.moves.each_class import EachClass
from jbridge._src.moves.exchange import Exchange, can_exchange
from jbridge._src.moves.group import Group
from jbridge._src.moves.hamiltonian import Hamiltonian, has_whole_hessian
from jbridge._src.moves.hyperparameters import Hyperparameters
from jbridge._src.moves.inclusion import Inclusion
from jbridge._src.moves.jump import Jump, can_jump
from jbridge._src.moves.nested import Nested
from jbridge._src.moves.normal_mixture import NormalMixture
from jbridge._src.moves.over_relaxation import OverRelaxation
from jbridge._src.moves.pairs import Pairs
from jbridge._src.moves.rescaling import FunnelRescaling, Rescaling, scaled_blocks
from jbridge._src.moves.reshaping import Reshaping, reshaped_blocks
from jbridge._src.moves.sites import Sites
from jbridge._src.moves.transport import Transport
from jbridge._src.moves.whitened import Whitened
from jbridge._src.moves.wide_follower import has_few_rows
from jbridge._src.xla.branching import refreshed

_MIN_BLOCK_SAVING = 20
# With fewer, inner sweeps cost so large a share that σ², which cannot gain, mixes worse a second.
_MIN_NESTED_COLUMNS = {True: 80, False: 150}  # by whether the precisions have a closed form
_MIN_STICKY_COLUMNS = 40  # for a prior with a pole, whose coefficients gain far more
_MIN_RESCALED_COLUMNS = 50
_MIN_RESHAPED_COLUMNS = 20
_MIN_CARRIED_ENTRIES = 200_000  # of X: below this a pass over it is as cheap as checking for one
_MAX_EXCHANGED_ENTRIES = 5 * 10**7  # beyond it, ten exchanges would be most of a sweep's passes
_REFRESH = 64  # sweeps between fresh predictors, so that rounding cannot build up


class Tuned(Group):
    """With `falls_back`, warm-up may add an exact draw after a move that suits the data badly.

    With `jumps`, chains can cross between the modes of collinear columns. With `is_faint`, τ and β
    are moved together even where the rows are many.
    """

    name = "tuned"

    falls_back: bool = False
    jumps: bool = False
    is_faint: bool = False

    def members(self, model: Model) -> tuple[Move, ...]:
        if model.prior.gives("coefficient_moves"):
            return Hyperparameters(), *model.prior.coefficient_moves()
        main = _main_move(model)
        if isinstance(model.family, BlockNoise):
            return *_for_summaries(model, main, self.falls_back), ReportExplained()
        if isinstance(main, Whitened):  # ν mixes well here, and a stronger turn slows its tails
            return Hyperparameters(rho=-0.5), main, *[Dilation()] * bool(thresholds(model))
        if isinstance(main, Inclusion):  # first, since it finds the predictor with no pass over X
            return main, Hyperparameters(rho=-0.8)
        if isinstance(main, Hamiltonian) and not model.prior.gives("draw_precision"):
            return Hyperparameters(rho=-0.8), main, CoordinateSlice()
        has_backup = isinstance(main, Blocks | Hamiltonian) and model.family.gives("augment")
        moves = (
            Rescaling(min_size=_MIN_RESCALED_COLUMNS) if _is_rescaled(model) else None,
            Hyperparameters(rho=-0.8),
            *_for_sparsity(model),  # just before the main move, which reuses its precisions
            main,
            Backup(self.falls_back) if has_backup else None,
            Dilation() if thresholds(model) else None,
            Jump(self.jumps) if can_jump(model) else None,
            FunnelRescaling(is_armed=self.is_faint) if has_funnel(model) else None,
        )
        return tuple(filter(None, moves))

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        memory = super().init(position, model)
        if _carries_predictor(model):
            rows = jnp.zeros(model.design.shape[0], model.dtype)
            theta = model.columns.join(position)
            memory["cache"] = {"predictor": rows, "theta": theta, "stamp": stamps.blank()}
        return memory

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        main = _main_move(model)
        if main.gives("init") and main.name not in state.memory:  # `with_data` changed the solver
            fresh = super().init(state.position, model)
            after, info = super().step(key, state._replace(memory=fresh), model)
            return state._replace(position=after.position), info
        last, design, position = state.memory.get("cache"), model.design, state.position
        if not (last and _carries_predictor(model) and len(last["predictor"]) == design.shape[0]):
            return super().step(key, state, model)
        # The last sweep's predictor saves a pass over X, if θ and X are still what it came from.
        is_current = stamps.are_equal(last["stamp"], design.stamp) & (state.sweep % _REFRESH != 0)
        is_current &= (last["theta"] == model.columns.join(position)).all()
        model.remember(
            position, refreshed(~is_current, lambda: model.predictor(position), last["predictor"])
        )
        state, info = super().step(key, state, model)
        theta, predictor = model.columns.join(state.position), model.predictor(state.position)
        last = {"predictor": predictor, "theta": theta, "stamp": design.stamp}
        return state._replace(memory=state.memory | {"cache": last}), info

    def learn(self, state: State, info: Info, model: Model, done: Array, total: Array) -> State:
        state = super().learn(state, info, model, done, total)
        if "backup" not in state.memory:
            return state
        main: Any = _main_move(model)
        period = main.backup_period(state._replace(memory=state.memory.get(main.name, {})), model)
        backup = state.memory["backup"]
        period = jnp.where(total >= windows.MIN_WARMUP, period, backup["period"])
        return state._replace(memory=state.memory | {"backup": backup | {"period": period}})


def _main_move(model: Model) -> Move:
    family, prior, design, size = model.family, model.prior, model.design, model.columns.num_shrunk
    if prior.gives("coefficient_moves"):
        return NormalMixture()  # which keeps nothing, and is not run
    if lines.applies_to(model):
        return Sites()
    if whitened.is_needed(model):
        return Whitened()
    if capabilities.has_zeros(prior):
        return Inclusion()
    if not prior.gives("draw_precision"):
        return Box() if prior.gives("draw_bound") else Hamiltonian(num_steps=8, angle=2.0)
    if model.columns.is_softmax and not has_whole_hessian(model):
        return EachClass()
    if not family.gives("augment") or (family.gives("augment_cost") and design.is_explicit):
        # Where most coefficients are near zero, turning them over leaves their sizes as they were.
        return Hamiltonian(angle=2.4 if design.shape[1] < design.shape[0] else 2.1)
    if (
        capabilities.is_least_squares(family)
        and design.is_explicit
        and saving(model) >= _MIN_BLOCK_SAVING
    ):
        return Blocks()
    if collapsed.applies_to(model):
        return NormalMixture()
    if not model.solver.forms_gram:
        return OverRelaxation(-0.5)
    if capabilities.sticks_at_zero(prior) and size >= _MIN_STICKY_COLUMNS:
        return Nested(min(size // 4, 28), int(np.clip(size // 10, 4, 10)))
    if size < _MIN_NESTED_COLUMNS[capabilities.has_closed_form(prior)]:
        return OverRelaxation(-0.75 if size >= 40 else -0.65)
    # Where a precision needs rejection, an inner sweep renews only about two thirds of them.
    num_sweeps = int(
        np.clip(size // 20, 3, 11) * (1 if capabilities.has_closed_form(prior) else 1.3)
    )
    return Nested(min(size // 4, 28), num_sweeps)


def _for_summaries(model: Model, main: Move, falls_back: bool) -> tuple[Move, ...]:
    if not isinstance(main, Sites):
        return Hyperparameters(rho=-0.8), main
    moves = (
        Transport() if lines.bridge_of(model).sampled else None,
        Hyperparameters(rho=-0.8),
        main,
        Pairs(),
        Backup(falls_back) if model.prior.gives("draw_precision") else None,
    )
    return tuple(filter(None, moves))


def _for_sparsity(model: Model) -> tuple[Move, ...]:
    """For a prior that may become very sparse, where it outweighs the data."""
    blocks = reshaped_blocks(model, _MIN_RESHAPED_COLUMNS)
    ratio = 10 if any(capabilities.has_broad_shape(x.prior) for x in blocks) else 1
    if not blocks or model.likelihood.num_rows > ratio * model.columns.size:
        return ()
    steps = (4, 2) if has_few_rows(model) else (3, 1)  # on a sketch they are cheap
    reshaping = Reshaping(*steps, min_size=_MIN_RESHAPED_COLUMNS)
    exchange = Exchange(2) if model.design.size > _MAX_EXCHANGED_ENTRIES else Exchange()
    return (exchange, reshaping) if can_exchange(model) else (reshaping,)


def _is_rescaled(model: Model) -> bool:
    """It pays where the prior outweighs the data. The collapsed draw has a move of its own."""
    main = _main_move(model)
    is_cheap = isinstance(main, Nested | OverRelaxation) and not model.solver.is_iterative
    is_short = model.likelihood.num_rows <= model.columns.size * (1 if is_cheap else 10)
    can_be = scaled_blocks(model, _MIN_RESCALED_COLUMNS) and not isinstance(
        main, NormalMixture | Box
    )
    return bool(can_be) and is_short


def has_funnel(model: Model) -> bool:
    """Whether τ would mix slowly if the shrunk columns were all noise."""
    return bool(scaled_blocks(model, FunnelRescaling.min_size)) and not _is_rescaled(model)


def _carries_predictor(model: Model) -> bool:
    is_worth_it = model.design.is_explicit and model.design.size >= _MIN_CARRIED_ENTRIES
    return is_worth_it and isinstance(_main_move(model), Blocks | Hamiltonian)
