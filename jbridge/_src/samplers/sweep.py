"""`jbridge.sweep`: moves chained into a sampler with blackjax's interface."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jbridge._src.core.move import Move
from jbridge._src.core.parameter import Position
from jbridge._src.core.part import require_part
from jbridge._src.core.state import Info, State
from jbridge._src.errors import checks
from jbridge._src.model.model import Model, PredictorCache, require_single
from jbridge._src.moves import imputation
from jbridge._src.moves.group import Group
from jbridge._src.random import bits
from jbridge._src.samplers.blanking import blanked_on_failure

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

Kernel = Callable[..., tuple[State, Info]]


class Sweep(Group):
    moves: tuple[Move, ...]
    title: str

    def members(self, model: Model) -> tuple[Move, ...]:
        return self.moves

    def require_supported(self, model: Model) -> None:
        require_single(model)
        super().require_supported(model)

    def prepare(self, model: Model) -> Model:
        return super().prepare(model) if model.gaps is None else model  # whose X does not last

    def init(self, position: Position, model: Model) -> dict[str, Any]:
        if model.gaps is None:
            return super().init(position, model)
        own = imputation.init(model)
        return super().init(position, imputation.completed(model, own)) | {imputation.NAME: own}

    def step(self, key: Array, state: State, model: Model) -> tuple[State, Info]:
        if model.gaps is None:
            return super().step(key, state, model)
        (own_key, key), old = bits.split(key), state.memory[imputation.NAME]
        own = imputation.step(own_key, old, state.position, state.sweep, model)
        state = state._replace(memory=state.memory | {imputation.NAME: own})
        return super().step(key, state, imputation.completed(model, own))

    def learn(self, state: State, info: Info, model: Model, done: Array, total: Array) -> State:
        if model.gaps is not None:
            model = imputation.completed(model, state.memory[imputation.NAME])
        return super().learn(state, info, model, done, total)

    def first_state(self, position: Position, model: Model) -> State:
        self.require_supported(model)
        position = model.as_position(position)
        step_size = {
            name: jnp.asarray(size if checks.is_traced(size) else np.asarray(size, model.dtype))
            for name, size in self.step_sizes(model).items()
        }
        memory = self.init(position, model)
        return State(position, step_size, jnp.int32(0), memory, self.title)

    def build_kernel(self) -> Kernel:
        return self.kernel

    def kernel(
        self, key: Array, state: State, model: Model, *, temperature: ArrayLike | None = None
    ) -> tuple[State, Info]:
        self.require_supported(model)
        model = dataclasses.replace(
            model.at_temperature(temperature), predictor_cache=PredictorCache()
        )
        state = state._replace(position=model.as_position(state.position, check_values=False))
        state, info = self.step(bits.spend(key), state, model)
        position, info = blanked_on_failure(state.position, info, model.valid, ["beta"])
        return state._replace(position=position, sweep=state.sweep + 1), info

    def sampler(self) -> "Sampler":
        parts = self.first_state, self.build_kernel, self.require_supported
        return Sampler(self.title, *parts, self)


@dataclasses.dataclass(frozen=True)
class Sampler:
    """A sampler in blackjax's style: call it on a model, or use `init` and `build_kernel`.

    `sampler(model)` is a `blackjax.base.SamplingAlgorithm`. `sampler.init(position, model)` is a
    state, and `sampler.build_kernel()` a function `(key, state, model) -> (state, info)`, which
    takes the model as an argument, so that a new one does not recompile it. Its keyword
    `temperature`, in [0, 1], raises the likelihood to that power.

    `dataclasses.replace` can change `init` or `build_kernel`. `sample` and `fit` run the result.
    """

    name: str
    init: Callable[[Position, Model], State] = dataclasses.field(repr=False)
    build_kernel: Callable[[], Kernel] = dataclasses.field(repr=False)
    require_supported: Callable[[Model], None] = dataclasses.field(repr=False)
    _sweep: Sweep = dataclasses.field(repr=False, compare=False)

    @property
    def moves(self) -> tuple[Move, ...]:
        """The moves that it was built from, to build another with."""
        return self._sweep.moves

    @property
    def is_changed(self) -> bool:
        """Whether it is no longer just what `sweep` made of its moves."""
        return self != self._sweep.sampler()

    def prepare(self, model: Model) -> Model:
        """The model, with the work on X that each sweep of `build_kernel()` would repeat."""
        return self._sweep.prepare(model)

    def __call__(self, model: Model) -> "SamplingAlgorithm":
        # Imported here because importing blackjax starts a JAX backend.
        from blackjax.base import SamplingAlgorithm

        self.require_supported(model)
        kernel, model = jax.jit(self.build_kernel()), self.prepare(model)

        def init(position: Mapping[str, Any], rng_key: Array | None = None) -> Any:
            return self.init(position, model)

        def step(rng_key: Array, state: Any) -> tuple[Any, Info]:
            return kernel(rng_key, state, model)

        return SamplingAlgorithm(init, step)

    def __deepcopy__(self, memo: Any) -> "Sampler":
        return self  # as scikit-learn's `clone` would otherwise compile it again for every fold


def sweep(*moves: Move, name: str = "sweep") -> Sampler:
    """A sampler that runs these moves in order. It goes wherever `jbridge.stable` does.

    Each move's report is in `info.moves`, under its name. If a name is taken, the later move's
    names end in `_2`, `_3` and so on. A parameter that no move updates stays where it started.

    Example:
        >>> sampler = jbridge.sweep(*jbridge.stable.moves, jbridge.moves.RandomWalk("beta"))
        >>> model = jbridge.linear_model([[1.0]], [3.0], tau=1.0, sigma2=1.0)
        >>> sorted(jbridge.sample(jax.random.key(0), model, sampler).info.moves)
        ['beta', 'normal_mixture']
    """
    if not moves:
        raise ValueError("sweep needs at least one move.")
    if not isinstance(name, str) or name == "auto":
        raise ValueError(f'name must be text other than "auto", but is {name!r}.')
    for move in moves:
        require_part("Each argument of sweep", move, Move)
        if not isinstance(move.name, str) or not move.name.isidentifier():
            raise ValueError(f"A move's name must be an identifier, but is {move.name!r}.")
    return Sweep(moves, name).sampler()
