"""The lowest non-interacting energies beside each level of a data set, for all levels at once."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.errors import InputError
from qcjax.kinematics import Frame
from qcjax.symmetry.orbits import states

_SPARE = 8  # states kept beyond those asked for, since masses and artefacts reorder them
_MAX_RADIUS = 12


@functools.cache
def _momenta(frame: Frame, irrep: str, identical: bool, count: int) -> np.ndarray:
    """The first hadron's momentum in at least `count` of the irrep's lowest states."""
    d = np.array(frame)
    half = np.linalg.norm(d) / 2
    for radius in range(2, _MAX_RADIUS + 1):
        # The sphere holds both 0 and d with room to spare, so it serves any two masses.
        axis = np.arange(-int(radius + 2 * half) - 1, int(radius + 2 * half) + 2)
        grid = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
        distance = np.linalg.norm(grid - d / 2, axis=1)
        inside = grid[distance <= radius + half + 1e-9]
        found = states(
            inside, np.ones(len(inside)), frame, irrep, exchange=d if identical else None
        )
        near = np.linalg.norm(found.points - d / 2, axis=1) * np.sqrt(1 + min(half, 1) ** 2)
        if np.count_nonzero(near <= radius + half) >= count:
            break
    return found.points


class FreeStates(eqx.Module):
    """For each of some rows, the momenta of the lowest free states of its frame and irrep."""

    system: np.ndarray  # [rows]
    frame: np.ndarray  # [rows, 3]
    momenta: np.ndarray  # [rows, states, 3], of the first hadron
    channel: np.ndarray  # [rows, states]; -1 on padding

    def __init__(
        self, amplitudes: Any, L: np.ndarray, rows: Sequence[tuple[int, Frame, str, int]]
    ) -> None:
        needed = max(row[3] for row in rows) + 2
        count = needed + _SPARE
        self.system = np.array([row[0] for row in rows])
        self.frame = np.array([row[1] for row in rows], float)
        self.momenta = np.zeros((len(rows), count, 3))
        self.channel = np.full((len(rows), count), -1)
        for i, (system, frame, irrep, _) in enumerate(rows):
            found = []
            for c, channel in enumerate(amplitudes.channels):
                n = _momenta(frame, irrep, channel.identical, needed)
                energy = sum(
                    np.hypot(hadron.mass[system] * L[system] / (2 * np.pi), np.hypot.reduce(k, 1))
                    for hadron, k in ((channel.first, n), (channel.second, np.array(frame) - n))
                )
                found.append(np.column_stack([energy, np.full(len(n), c), n]))
            table = np.concatenate(found)
            if not len(table):
                raise InputError(f"these hadrons have no state in {irrep} of frame {frame}")
            lowest = table[np.argsort(table[:, 0])[:count]]
            self.channel[i, : len(lowest)] = lowest[:, 1]
            self.momenta[i, : len(lowest)] = lowest[:, 2:]

    def energies(self, amplitudes: Any, L: Array, a: Array) -> Array:
        """`[rows, states]` ascending lab energies, with the hadrons' own dispersion relations."""

        def row(system: Array, frame: Array, momenta: Array, which: Array) -> Array:
            channels = jax.tree.map(lambda leaf: leaf[system], tuple(amplitudes.channels))
            unit, energy = 2 * jnp.pi / L[system], jnp.full(which.shape, jnp.inf)
            for c, channel in enumerate(channels):
                first, real = safe_energy(channel.first, unit * momenta, a[system])
                second, also = safe_energy(channel.second, unit * (frame - momenta), a[system])
                energy = jnp.where((which == c) & real & also, first + second, energy)
            return jnp.sort(energy)

        return jax.vmap(row)(self.system, self.frame, self.momenta, self.channel)


def safe_energy(hadron: Any, k: Array, a: Array) -> tuple[Array, Array]:
    """Omega(k) and whether it is real; where it is not, the value and its gradient stay finite."""
    squared = hadron.energy_squared((k[..., 0], k[..., 1], k[..., 2]), a)
    real = (squared > 0) & (hadron.mass > 0)
    return jnp.sqrt(jnp.where(real, squared, 1.0)), real
