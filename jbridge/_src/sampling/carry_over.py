"""Going on from a state that another model, or another release, has tuned."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jbridge._src.core.state import State
from jbridge._src.errors.messages import listed, warn
from jbridge._src.model.model import Model
from jbridge._src.moves.group import Group
from jbridge._src.moves.reshaping import Reshaping
from jbridge._src.samplers.sweep import Sampler

_RECOMPUTABLE = ("stamp", "cache")  # at any depth of a move's memory


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Losses:
    """The tuning that does not carry over. A compiled program returns it, so each call can warn."""

    afresh: tuple[str, ...] = ()
    unused: tuple[str, ...] = ()

    def report(self) -> None:
        if self.afresh or self.unused:
            warn(
                "Some of the tuning does not fit this model or this version of jbridge. "
                + f"These moves start afresh: {listed(self.afresh)}. " * bool(self.afresh)
                + f"These are no longer run: {listed(self.unused)}. " * bool(self.unused)
                + "The draws are still exact, but may mix more slowly until a new warm-up."
            )


def adapted(sampler: Sampler, model: Model, state: State) -> State:
    """One chain's state, with new memory wherever its own does not fit."""
    fresh = sampler.init(state.position, model).memory  # what goes unused is never computed
    return state._replace(memory=_of_group(sampler._sweep, model, state.memory, fresh, [], []))


def losses(sampler: Sampler, model: Model, states: State | None) -> Losses:
    """What `adapted` will cost these chains."""
    if states is None:
        return Losses()
    state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), states)
    fresh = jax.eval_shape(sampler.init, state.position, model)
    # Reshaping only adds to a sweep, and its first step sizes serve, so lacking them is no loss.
    lacking = (name for name in fresh.step_size if name not in state.step_size)
    afresh, unused = [name for name in lacking if not name.startswith(Reshaping.name)], list[str]()
    _of_group(sampler._sweep, model, state.memory, fresh.memory, afresh, unused)
    return Losses(tuple(sorted(set(afresh))), tuple(sorted(unused)))


def _of_group(
    group: Group, model: Model, old: Any, fresh: Any, afresh: list[str], unused: list[str]
) -> dict[str, Any]:
    """The memory to go on with. It adds the names of moves to the two lists."""
    moves = {member.label: member.move for member in group._members(model)}
    # A move that "auto" turned on has memory which `init` does not give.
    memory = {name: x for name, x in old.items() if name in moves}
    unused += old.keys() - {*moves, *fresh, *_RECOMPUTABLE}
    for name, new in fresh.items():
        if isinstance(move := moves.get(name), Group):
            memory[name] = _of_group(move, model, old.get(name, {}), new, afresh, unused)
        else:
            kept = _kept(name, old.get(name), new)
            memory[name] = new if kept is None else kept
            afresh += [name] * (kept is None)
    return memory


def _kept(name: str, old: Any, fresh: Any) -> Any:
    """`old`, with what is recomputable mended. None if anything else is absent or misshapen."""
    if name in _RECOMPUTABLE:  # taken whole, since its parts must agree
        return old if _shapes(old) == _shapes(fresh) else fresh
    if not isinstance(fresh, dict):
        return old if _shapes(old) == _shapes(fresh) else None
    old = old if isinstance(old, dict) else {}
    kept = {key: _kept(key, old.get(key), x) for key, x in fresh.items()}
    return None if any(x is None for x in kept.values()) else old | kept


def _shapes(tree: Any) -> Any:
    return jax.tree.map(np.shape, tree)
