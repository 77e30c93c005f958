"""How many chains to vmap together. It depends on the problem, never on the core count."""

from typing import Any

from jbridge._src import capabilities
from jbridge._src.errors import memory
from jbridge._src.model.model import Model
from jbridge._src.sampling.devices import even_batch

_CPU_WORK = 50_000
_ASSUMED_BYTES = 12 * 10**9  # for an accelerator that is not at hand, as in an export


def work(model: Model) -> int:
    """A rough measure of the cost of one chain's sweep, in multiplications."""
    rows, columns = model.design.shape
    num_latents = columns + (0 if capabilities.is_least_squares(model.family) else rows)
    return model.solver.work(model.design) + 50 * num_latents


def size_on(device: Any, model: Model, num_chains: int) -> int:
    if device.platform == "cpu":
        return size_on_cpu(model, num_chains)
    return size_on_accelerator(model, num_chains, device)


def size_on_cpu(model: Model, num_chains: int) -> int:
    """vmap only shares out a sweep's fixed cost, so dear chains run alone, on more cores."""
    return even_batch(num_chains, max(1, _CPU_WORK // work(model)))


def size_on_accelerator(model: Model, num_chains: int, device: Any) -> int:
    """As many as fit in half its memory, which leaves the rest for the model and the draws."""
    room = (memory.device_bytes(device) or _ASSUMED_BYTES) // 2
    return even_batch(
        num_chains, max(1, room // (model.solver.scratch(model.design) * model.dtype.itemsize))
    )
