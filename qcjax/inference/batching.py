"""One compiled function over many inputs, in blocks that are shared between the devices."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


@eqx.filter_jit
def _block(function: Callable[..., Any], mesh: Mesh | None, shared: Any, inputs: Any) -> Any:
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def local(arrays: Any, inputs: Any) -> Any:
        return jax.vmap(lambda x: function(eqx.combine(arrays, rest), *x))(inputs)

    if mesh is None:
        return local(arrays, inputs)
    whole, split = PartitionSpec(), PartitionSpec("batch")
    spread = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return jax.lax.with_sharding_constraint(spread(arrays, inputs), NamedSharding(mesh, whole))


def map_blocks(function: Callable[..., Any], shared: Any, *inputs: np.ndarray, block: int) -> Any:
    """`function(shared, *row)` for every row of `inputs`, stacked as NumPy arrays.

    Each device takes `block` rows at a time, so memory is bounded and any number of rows uses the
    same compiled program. Under `jax.distributed` every process must make the same call, and every
    process gets the whole answer.
    """
    devices = jax.devices()
    mesh = Mesh(np.array(devices), ("batch",)) if len(devices) > 1 else None

    def place(x: Any, *axes: str) -> Any:
        if mesh is None or not eqx.is_array(x):
            return x
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__)

    shared = jax.tree.map(place, shared)
    count, size = len(inputs[0]), block * len(devices)
    parts = []
    for first in range(0, count, size):
        rows = np.minimum(np.arange(first, first + size), count - 1)
        placed = tuple(place(x[rows], "batch") for x in inputs)
        parts.append(jax.tree.map(np.asarray, _block(function, mesh, shared, placed)))
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[:count], *parts)
