"""The built-in samplers, and which one suits a model."""

import itertools
from typing import Any

from jbridge._src import capabilities
from jbridge._src.core.state import State
from jbridge._src.errors import checks
from jbridge._src.model.model import Model, require_single
from jbridge._src.moves import whitened
from jbridge._src.moves.box import Box
from jbridge._src.moves.hyperparameters import Hyperparameters
from jbridge._src.moves.jump import can_jump, may_have_gap
from jbridge._src.moves.normal_mixture import NormalMixture
from jbridge._src.samplers.sweep import Sampler, sweep
from jbridge._src.samplers.tuned import Tuned, has_funnel

stable = sweep(Hyperparameters(), NormalMixture(), name="stable")
triangle = sweep(Hyperparameters(), Box(), name="triangle")
tuned = sweep(Tuned(), name="tuned")
# What "auto" runs. Only its first state differs, so `tuned` can go on from where it stops.
_AUTO = {
    x: sweep(Tuned(True, *x), name="tuned") for x in itertools.product((False, True), repeat=2)
}
SAMPLERS = {"stable": stable, "triangle": triangle, "tuned": tuned}


_HELP = {
    "stable": """The paper's sampler on a mixture of normals, for any α in (0, 2] and any solver.

    A sweep updates the hyperparameters, draws the local scales from tilted stable laws, and draws
    all of β at once. It needs a family with a Gaussian augmentation.""",
    "triangle": """The paper's sampler on a mixture of triangles, for α ≤ 1 or any `penalty`.

    A sweep updates the hyperparameters, draws a bound for each coefficient, and moves β within that
    box. It is fast on orthogonal columns, and slow on correlated ones.""",
    "tuned": """The fastest exact moves that we know for a model, of any family.

    It picks among over-relaxed, nested, block and Hamiltonian moves. It is exact from `init` alone,
    and faster from the state that `jbridge.warm_up` returns.""",
}
for _name, _sampler in SAMPLERS.items():
    vars(_sampler)["__doc__"] = f"{_HELP[_name]}\n\n    {Sampler.__doc__}"


def is_built_in(sampler: Sampler) -> bool:
    every = *SAMPLERS.values(), *_AUTO.values()
    known = [each._sweep for each in every if each.name == sampler.name]
    return not sampler.is_changed and sampler._sweep in known


def as_sampled(sampler: Sampler, model: Model) -> Model:
    """A user's move may ask anything of the model. Ours need less."""
    return model.for_sampling() if is_built_in(sampler) else model


def require_sampler(sampler: Any) -> None:
    if not isinstance(sampler, Sampler):
        checks.require_choice("sampler", sampler, ("auto", *SAMPLERS))


def choose_sampler(
    sampler: str | Sampler, model: Model, state: Any = None, is_faint: bool = False
) -> Sampler:
    """Resolve a name. With a state, "auto" is the sampler that made it.

    `is_faint` says that the shrunk columns seem to be noise.
    """
    require_single(model)
    require_sampler(sampler)
    if state is not None and not isinstance(state, State):
        raise TypeError(f"state must be an earlier run's state, not {type(state).__name__}.")
    if sampler == "auto":
        sampler = _fastest(model, is_faint) if state is None else state.custom or state.maker
        if not isinstance(sampler, Sampler) and sampler not in SAMPLERS:
            raise ValueError("state is from a sampler of your own, so pass that as sampler=.")
    chosen = SAMPLERS[sampler] if isinstance(sampler, str) else sampler
    if state is not None and state.maker != chosen._sweep.title:
        raise ValueError(
            f"state is from the {state.maker} sampler, but sampler is {chosen.name!r}. To switch, "
            "pass initial_position=state.position instead."
        )
    chosen.require_supported(model)
    return chosen


def _fastest(model: Model, is_faint: bool) -> Sampler:
    """The rule that `benchmarks/samplers.py` supports.

    Triangles win where they are one vector draw and the stable sampler needs a rejection loop.
    """
    prior = model.prior
    if capabilities.needs_box(prior):
        return triangle
    if prior.gives("coefficient_moves") or not prior.gives("draw_precision"):
        return tuned
    if whitened.is_needed(model):
        return tuned
    if model.design.is_orthogonal and capabilities.prefers_box(prior):
        return triangle
    # Where there is no gap, `Jump` would change no draw, so leaving it out only saves compiling.
    jumps = can_jump(model) and may_have_gap(model.for_sampling())
    return _AUTO[jumps, is_faint and has_funnel(model)]
