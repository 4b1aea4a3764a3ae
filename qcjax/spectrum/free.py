"""The non-interacting spectrum."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.errors import InputError, NumericalError, Status
from qcjax.kinematics import Box, Channel, Frame, as_channels
from qcjax.kinematics.channel import require_one_system
from qcjax.kinematics.leaves import is_traced, whole_number
from qcjax.symmetry import check_irrep, orbits

MAX_COUNT = 200
"""The limit on the levels of one irrep."""

_REORDER = 0.8  # artefacts may swap two shells whose k^2 differ by less than this factor


def check_count(count: Any) -> int:
    """`count` as a whole number within the limit."""
    return whole_number("count", count, 1, MAX_COUNT)


def has_states(frame: Frame, irrep: str, identical: bool) -> bool:
    """Whether two such hadrons can be in the irrep: at rest, identical ones have even parity."""
    return not (identical and check_irrep(frame, irrep).endswith("u"))


def check_states(frame: Frame, irrep: str, channels: Sequence[Channel]) -> None:
    """Raise unless the irrep exists and some channel has states in it."""
    check_irrep(frame, irrep)
    if not any(has_states(frame, irrep, channel.identical) for channel in channels):
        raise InputError(f"identical particles have no odd-parity states such as {irrep}")


def squared_momenta(momenta: np.ndarray, frame: Frame) -> np.ndarray:
    """n^2 of the two hadrons, of shape [2, states]."""
    return np.array([(momenta**2).sum(axis=1), ((np.array(frame) - momenta) ** 2).sum(axis=1)])


@functools.lru_cache(maxsize=1024)
def low_states(frame: Frame, irrep: str, identical: bool, count: int) -> np.ndarray:
    """The first hadron's n in every state that is among the irrep's lowest `count` for some masses.

    The shape is [states, 3]; an orbit appears once for each copy of the irrep that it holds.
    """
    if not has_states(frame, irrep, identical):
        return np.zeros((0, 3), dtype=int)
    d = np.array(frame)
    half, radius = np.linalg.norm(d) / 2, 0.0
    needed = half + 2.5
    while radius < needed:
        radius = needed
        axes = [np.arange(np.ceil(c - radius), c + radius + 1e-9).astype(int) for c in d / 2]
        cube = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        ball = cube[np.linalg.norm(cube - d / 2, axis=1) <= radius + 1e-9]
        exchange = d if identical else None
        momenta = orbits.states(ball, np.ones(len(ball)), frame, irrep, exchange=exchange).points
        squares = squared_momenta(momenta, frame)
        needed = radius + 1.5
        if len(momenta) >= count:
            needed = min(needed, half + np.sqrt(np.sort(squares.max(axis=0))[count - 1] / _REORDER))
    if identical:
        squares = np.sort(squares, axis=0)
    shells, shell, sizes = np.unique(squares, axis=1, return_inverse=True, return_counts=True)
    lower = np.all(shells[:, None, :] <= _REORDER * shells[:, :, None], axis=0)
    np.fill_diagonal(lower, False)
    return momenta[(lower @ sizes < count)[shell.ravel()]]


def state_energies(channel: Channel, L: Array, a: Array, frame: Any, momenta: Any) -> Array:
    """Omega_1 + Omega_2 of states [..., 3]; infinite, with a finite gradient, past a turnover."""
    total, valid = jnp.zeros(momenta.shape[:-1]), jnp.array(True)
    for hadron, n in ((channel.first, momenta), (channel.second, frame - momenta)):
        k = [2 * jnp.pi / L * n[..., i] for i in range(3)]
        squared, rise = jax.jvp(lambda k, h=hadron: h.energy_squared(k, a), (k,), (k,))
        valid &= (squared > 0) & (rise >= 0)
        total += jnp.sqrt(jnp.where(squared > 0, squared, 1.0))
    return jnp.where(valid, total, jnp.inf)


@functools.partial(jax.jit, static_argnums=0)
def _lowest(
    count: int, channels: tuple[Channel, ...], L: Array, a: Array, frame: Array, momenta: Any
) -> Array:
    def energies(a: Array) -> Array:
        pairs = zip(channels, momenta, strict=True)
        return jnp.concatenate([state_energies(pair, L, a, frame, n) for pair, n in pairs])

    found = energies(a)
    # No level can be counted beyond where a lost state would lie in the continuum.
    lost = jnp.where(jnp.isfinite(found), jnp.inf, energies(0 * a)).min()
    lowest = jnp.sort(found)[:count]
    valid = (L > 0) & (a >= 0) & jnp.all(jnp.array([pair.is_valid(a) for pair in channels]))
    return lowest * jnp.where(valid & (lowest < lost), 1.0, jnp.nan)


def free_levels(
    channels: Channel | Sequence[Channel],
    box: Box,
    *,
    irrep: str,
    count: int,
    multiplicities: bool = False,
) -> Any:
    """The lowest non-interacting lab energies Omega_1(k) + Omega_2(P - k) of an irrep, ascending.

    A level is repeated for each copy of the irrep that it holds, just as `levels` counts. With
    `multiplicities=True` the result is instead `count` distinct energies and how often each
    occurs, which needs values that are not traced.
    """
    channels, count = as_channels(channels), check_count(count)
    require_one_system(channels, box)
    check_states(box.frame, irrep, channels)
    if multiplicities and is_traced((channels, box)):
        raise InputError("multiplicities cannot be found under jit, vmap or grad")
    taken = count
    while True:
        momenta = [low_states(box.frame, irrep, pair.identical, taken) * 1.0 for pair in channels]
        with jax.ensure_compile_time_eval():
            energies = _lowest(taken, channels, box.L, box.a, np.array(box.frame) * 1.0, momenta)
        if is_traced(energies):
            return energies
        values = np.asarray(energies)
        starts = np.flatnonzero(np.append(True, ~(np.diff(values) <= 1e-12 * values[1:])))
        if not multiplicities or len(starts) > count:
            break
        taken *= 2
    if np.isnan(values[starts[:count]]).any():
        raise NumericalError(f"a free level: {Status.NO_WINDOW.message}")
    return (values[starts[:count]], np.diff(starts)[:count]) if multiplicities else energies
