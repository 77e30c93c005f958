"""Spreading independent work over the devices of a mesh, in batches."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jbridge._src import checks


def require_mesh(mesh: Any) -> None:
    if mesh is None:
        return
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise TypeError(
            "mesh must be a jax.sharding.Mesh, such as jax.make_mesh((jax.device_count(),), "
            f'("chain",)), but is {mesh!r}.'
        )
    if len(mesh.axis_names) != 1:
        raise ValueError(
            f"mesh must have one axis, but has {mesh.axis_names}. Flatten it: "
            'jax.sharding.Mesh(mesh.devices.ravel(), ("chain",)).'
        )
    if not mesh.local_devices:
        raise ValueError("mesh has none of this process's devices. Build it from jax.devices().")


def device_of(mesh: Mesh | None, arrays: Any = ()) -> Any:
    """Where JAX would run an eager call on these arrays. One device stands for a whole mesh."""
    if mesh is not None:
        return mesh.local_devices[0]
    for array in jax.tree.leaves(arrays):
        if isinstance(array, jax.Array) and not checks.is_traced(array) and array.committed:
            return next(iter(array.sharding.addressable_devices))
    default = jax.default_device.value
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


def share_of(count: int, mesh: Mesh | None) -> int:
    """How many of `count` items the busiest device gets."""
    return count if mesh is None else -(-count // mesh.size)


def replicated(mesh: Mesh) -> NamedSharding:
    # With automatic axes, callers need not be inside jax.set_mesh.
    automatic = Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,))
    return NamedSharding(automatic, PartitionSpec())


def even_batch(count: int, limit: int) -> int:
    """The batch size, at most `limit`, that takes the fewest batches and the least padding."""
    return -(-count // -(-count // limit))


def map_batches(
    function: Callable[[Any, Any], Any], shared: Any, items: Any, batch_size: int, mesh: Mesh | None
) -> Any:
    """Apply `function(shared, batch)` to batches of `items`, one batch at a time on each device.

    The last item is repeated to fill the batches, and its extra results are dropped. Every
    device, and so every process, gets the whole result.
    """
    count = len(jax.tree.leaves(items)[0])
    num_devices = 1 if mesh is None else mesh.size
    num_batches = num_devices * -(-share_of(count, mesh) // batch_size)
    places = jnp.minimum(jnp.arange(num_batches * batch_size), count - 1)
    batches = jax.tree.map(lambda x: x[places.reshape(num_batches, batch_size)], items)

    def on_device(shared: Any, batches: Any) -> Any:
        if num_batches == num_devices:
            result = function(shared, jax.tree.map(lambda x: x[0], batches))
            return jax.tree.map(lambda x: x[None], result)
        return lax.map(lambda batch: function(shared, batch), batches)

    if mesh is None:
        results = on_device(shared, batches)
    else:
        whole, split = replicated(mesh), PartitionSpec(*mesh.axis_names)
        sharded = jax.shard_map(
            on_device,
            mesh=whole.mesh,
            in_specs=(whole.spec, split),
            out_specs=split,
            check_vma=False,
        )
        results = lax.with_sharding_constraint(sharded(shared, batches), whole)
    return jax.tree.map(lambda x: x.reshape(len(places), *x.shape[2:])[:count], results)
