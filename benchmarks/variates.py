"""jbridge's own random bits, gamma, logarithm and random walk, each beside the library's."""

from collections.abc import Callable, Iterator
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
from jax import Array, lax

from benchmarks import measure
from jbridge._src.random import bits, metropolis
from jbridge._src.random.gamma import gamma
from jbridge._src.xla import elementary

Step = Callable[[Array, Array], Array]


def microseconds(step: Step, x: Array) -> float:
    """For one call inside a compiled loop, as in a sweep."""
    keys = jax.random.split(jax.random.key(0), 2000)
    loop = jax.jit(lambda x: lax.scan(lambda x, key: (step(key, x), None), x, keys)[0])
    return 1e6 * measure.best_time(lambda: loop(x)) / len(keys)


def blackjax_walk(key: Array, x: Array) -> Array:
    walk = blackjax.additive_step_random_walk.normal_random_walk(lambda x: -x * x, jnp.ones(()))
    keys = jax.random.split(key, metropolis.NUM_STEPS)
    return lax.scan(lambda s, key: (walk.step(key, s)[0], None), walk.init(x), keys)[0].position


def rows() -> Iterator[list[Any]]:
    vector, scalar = jnp.linspace(0.1, 0.9, 100), jnp.ones(())
    cases: dict[str, tuple[Step, Step, Array]] = {
        "100 normals": (
            lambda key, x: x + bits.normal(key, x.shape, x.dtype),
            lambda key, x: x + jax.random.normal(key, x.shape),
            vector,
        ),
        "100 logarithms": (lambda _, x: elementary.log(2 + x), lambda _, x: jnp.log(2 + x), vector),
        "One gamma": (
            lambda key, x: gamma(key, 20 + x / 2),
            lambda key, x: jax.random.gamma(key, 20 + x / 2),
            scalar,
        ),
        "Four Metropolis steps": (
            lambda key, x: metropolis.walk(key, lambda x: -x * x, x, 1.0)[0],
            blackjax_walk,
            scalar,
        ),
    }
    for name, (ours, theirs, x) in cases.items():
        times = microseconds(ours, x), microseconds(theirs, x)
        yield [name, *times, times[1] / times[0]]


def main() -> None:
    measure.one_core()
    measure.describe_machine()
    with jax.enable_x64(True):
        measure.print_table(["Operation", "Ours µs", "Library µs", "Ratio"], rows())


if __name__ == "__main__":
    main()
