"""jbridge inside a larger program: new weights in every sweep, and studies vmapped three deep."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

import jbridge
from benchmarks import measure

NUM_SWEEPS = 2000


def reweighting_rows() -> Iterator[list[Any]]:
    """The hand-written draw has a fixed ridge, so it does less than a sweep does."""
    rng = np.random.default_rng(0)
    X, y, weights = (
        rng.normal(size=(1000, 50)),
        rng.normal(size=1000),
        rng.gamma(4, 0.25, (8, 1000)),
    )
    model = jbridge.linear_model(X, y)

    def by_hand(key: jax.Array, beta: Any, weights: Any, data: Any) -> Any:
        X, y = data
        factor = jnp.linalg.cholesky(X.T @ (weights[:, None] * X) + jnp.eye(50))
        white = solve_triangular(factor, (weights * y) @ X, lower=True)
        return solve_triangular(factor, white + jax.random.normal(key, (50,)), trans=1, lower=True)

    def looped(step: Callable[..., Any], start: Any, data: Any) -> Callable[[], Any]:
        @jax.jit
        def run(start: Any, data: Any, weights: Any) -> Any:
            def advance(state: Any, inputs: Any) -> Any:
                state = step(inputs[0], state, weights[inputs[1] % 8], data)
                return state, jax.tree.leaves(state)[0]

            keys = jax.random.split(jax.random.key(0), NUM_SWEEPS)
            return jax.lax.scan(advance, start, (keys, jnp.arange(NUM_SWEEPS)))

        return functools.partial(run, *jax.device_put((start, data, weights)))

    def sweep(sampler: Any, key: jax.Array, state: Any, weights: Any, model: Any) -> Any:
        return sampler.build_kernel()(key, state, model.with_data(weights=weights))[0]

    runs = {"by hand": looped(by_hand, np.zeros(50), (X, y))}
    for sampler in (jbridge.stable, jbridge.tuned):
        state = sampler.init(jbridge.initial_position(jax.random.key(0), model), model)
        runs[sampler.name] = looped(functools.partial(sweep, sampler), state, model)
    rounds = [{name: measure.timed(run)[1] for name, run in runs.items()} for _ in range(6)]
    best = {name: min(each[name] for each in rounds) for name in runs}
    for name, seconds in best.items():
        yield [name, 1e6 * seconds / NUM_SWEEPS, seconds / best["by hand"]]


def seconds_to_compile(shape: tuple[int, ...]) -> float:
    """Tracing included. Each data set has its own X and α, and two chains."""

    def study(key: jax.Array, X: jax.Array, y: jax.Array, alpha: jax.Array) -> Any:
        model = jbridge.linear_model(X, y, alpha=alpha)
        return jbridge.sample(key, model, num_chains=2, num_samples=100).draws["beta"].mean((0, 1))

    mapped = functools.reduce(lambda function, _: jax.vmap(function), shape, study)
    with jax.enable_x64(True):
        table = np.random.default_rng(0).normal(size=(*shape, 50, 11))
        keys = jax.random.split(jax.random.key(0), shape)
        inputs = keys, table[..., 1:], table[..., 0], jnp.full(shape, 0.7)
        return measure.timed(lambda: jax.jit(mapped).lower(*inputs).compile())[1]


def main() -> None:
    measure.one_core()
    measure.describe_machine()
    with jax.enable_x64(True):
        measure.print_table(["1,000 × 50", "µs/sweep", "× by hand"], reweighting_rows())
    flat, deep = (measure.in_new_process(seconds_to_compile, x) for x in [(24,), (2, 3, 4)])
    measure.print_table(["Compile: flat, s", "Three deep, s", "Ratio"], [[flat, deep, deep / flat]])


if __name__ == "__main__":
    main()
