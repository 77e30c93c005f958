"""A posterior for more rows than one host holds. Start it on each, changing only --process.

python examples/split_rows.py --coordinator 127.0.0.1:29500 --processes 2 --process 0
python examples/split_rows.py --coordinator 127.0.0.1:29500 --processes 2 --process 1
"""

import argparse
import json

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jbridge


def load_part(number: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A stand-in for reading one host's file. The parts differ, so neither would do alone."""
    rng = np.random.default_rng(number)
    X = rng.normal(size=(300, 4))
    eta = X @ [1.0, number, 0.0, 0.0]
    noisy = {"gaussian": eta + rng.normal(size=300), "logistic": eta > rng.logistic(size=300)}
    return X, noisy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator", required=True, help="the address and port of process 0")
    parser.add_argument("--processes", type=int, required=True)
    parser.add_argument("--process", type=int, required=True)
    arguments = parser.parse_args()
    jax.distributed.initialize(
        coordinator_address=arguments.coordinator,
        coordinator_bind_address=arguments.coordinator,
        num_processes=arguments.processes,
        process_id=arguments.process,
        cluster_detection_method="deactivate",
    )
    jax.config.update("jax_enable_x64", True)

    mesh = jax.make_mesh((jax.device_count(),), ("row",))
    by_rows = NamedSharding(mesh, PartitionSpec("row"))
    X, responses = jax.tree.map(
        lambda part: jax.make_array_from_process_local_data(by_rows, part),
        load_part(arguments.process),
    )
    draws = {}
    for family, y in responses.items():
        model = jbridge.model(X, y, family, intercept=True)
        run = jbridge.sample(jax.random.key(0), model, mesh=mesh)
        draws[family] = run.draws["beta"].tolist()  # every host has them all
    jax.distributed.shutdown()
    print(json.dumps(draws))


if __name__ == "__main__":
    main()
