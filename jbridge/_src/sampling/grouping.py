"""How many chains to vmap together. It depends on the problem, never on the core count."""

from typing import Any

from jbridge._src import capabilities
from jbridge._src.errors import memory
from jbridge._src.model import start
from jbridge._src.model.model import Model
from jbridge._src.moves import blocks
from jbridge._src.moves.hamiltonian import Hamiltonian
from jbridge._src.samplers.sweep import Sampler
from jbridge._src.sampling.devices import even_batch

_CPU_WORK = 50_000
_ASSUMED_BYTES = 12 * 10**9  # for an accelerator that is not at hand, as in an export
# Chains that share a pass over X. With fewer a matrix product is slower than one for each.
_LEAST_SHARING, _MOST_SHARING = 3, 16


def work(model: Model) -> int:
    """A rough measure of the cost of one chain's sweep, in multiplications."""
    rows, columns = model.design.shape
    num_latents = columns + (0 if capabilities.is_least_squares(model.family) else rows)
    return model.solver.work(model.design) + 50 * num_latents


def size_on(
    device: Any, sampler: Sampler, model: Model, num_chains: int, has_threads: bool = False
) -> int:
    if device.platform == "cpu":
        return size_on_cpu(sampler, model, num_chains, has_threads)
    return size_on_accelerator(sampler, model, num_chains, device)


def size_on_cpu(sampler: Sampler, model: Model, num_chains: int, has_threads: bool = False) -> int:
    """vmap shares out a sweep's fixed cost and its passes over X. Other dear chains run alone."""
    limit = max(1, _CPU_WORK // work(model))
    # Sharing saves up to half the time, so a few chains do better on threads of their own.
    if _only_reads_x(sampler, model) and num_chains >= (16 if has_threads else _LEAST_SHARING):
        limit = max(
            limit, min(max(8, num_chains // 4), _MOST_SHARING) if has_threads else _MOST_SHARING
        )
    return even_batch(num_chains, limit)


def size_on_accelerator(sampler: Sampler, model: Model, num_chains: int, device: Any) -> int:
    """As many as fit in half its memory, which leaves the rest for the model and the draws."""
    room = (memory.device_bytes(device) or _ASSUMED_BYTES) // 2
    if _only_reads_x(sampler, model):
        numbers = start.solver_for(model).scratch(model.design) + blocks.scratch(model)
    else:
        numbers = model.solver.scratch(model.design)
    return even_batch(num_chains, max(1, room // (numbers * model.dtype.itemsize)))


def _only_reads_x(sampler: Sampler, model: Model) -> bool:
    """Whether it sweeps in blocks and never solves. A fallback does, but one chain at a time."""
    moves = list(sampler._sweep.leaves(model))
    solves = any(each.needs_all_rows or isinstance(each, Hamiltonian) for each in moves)
    return not solves and any(isinstance(each, blocks.Blocks) for each in moves)
