"""The quantization condition as a symmetric matrix with no poles.

Write M = R - C T^-1 C^T for the amplitude, and B = S + V D^-1 V^T for the loop, with one column of
V for each of the free states that are nearest in energy. Then

        | R - S   C   V |
    A = |  C^T    T   0 |,      det A = det T det D det(M - B).
        |  V^T    0   D |

A is singular at every level, shifted or not, and nowhere else. Its eigenvalues fall through zero
as the energy rises, so its negative ones count the levels below the energy, up to a constant.
Energies in this module are in units of 2 pi/L.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.linalg import block_diag

from qcjax.amplitude.base import AbstractAmplitude, Form, Setting
from qcjax.errors import Status
from qcjax.kinematics import Channel
from qcjax.loop.accuracy import first_failure
from qcjax.loop.grid import FLOOR_DEPTH
from qcjax.loop.kernel import FAR, Loop, input_status, loop
from qcjax.loop.table import Table, tabulated
from qcjax.spectrum.geometry import Geometry, Near


class Poles(NamedTuple):
    """B = smooth + vectors diag(1/gaps) vectors^T, for all channels."""

    smooth: Array  # [n, n]
    vectors: Array  # [n, near]
    gaps: Array  # [near] D
    others: Array  # [states] D of the states in `smooth`; FAR for the rest
    natural: Array  # [n] the size that the diagonal of B has away from poles
    status: Array
    rough: Array  # whether levels can be counted in spite of the status


class Bordered(NamedTuple):
    """The blocks of A."""

    core: Array  # [n, n] R - S
    coupling: Array  # [n, t]
    border: Array  # [t, t]
    vectors: Array  # [n, near]
    gaps: Array  # [near]

    @property
    def is_scalar(self) -> bool:
        """Whether A is small enough for closed forms: one wave and one free state."""
        return self.vectors.shape == (1, 1) and len(self.border) <= 1

    def matrix(self) -> Array:
        edge = jnp.concatenate([self.coupling, self.vectors], axis=1)
        corner = block_diag(self.border, jnp.diag(self.gaps))
        return jnp.block([[self.core, edge], [edge.T, corner]])

    def scalars(self) -> tuple[Array, Array, Array, Array, Array]:
        """R - S, C^2, T, V^2 and D, if `is_scalar`."""
        c, t = (self.coupling[0, 0], self.border[0, 0]) if len(self.border) else (0.0, 1.0)
        return self.core[0, 0], jnp.square(c), jnp.asarray(t), self.vectors[0, 0] ** 2, self.gaps[0]

    def determinant(self) -> Array:
        if not self.is_scalar:
            return jnp.linalg.det(self.matrix())
        h, c2, t, v2, d = self.scalars()
        return (h * t - c2) * d - t * v2

    def reduced(self) -> Array:
        """M - B, poles and all."""
        amplitude = self.coupling @ jnp.linalg.solve(self.border, self.coupling.T)
        return self.core - amplitude - (self.vectors / self.gaps) @ self.vectors.T


class Context(NamedTuple):
    """What goes with A at one energy."""

    below: Array  # add the negative eigenvalues of A to get the count
    others: Array  # [states] D of the free states that are not in A
    weight: Array
    scale: Array  # [size of A] a congruence that balances it
    status: Array
    countable: Array


class Problem(NamedTuple):
    """An amplitude in one frame and irrep of one box."""

    amplitude: AbstractAmplitude
    L: Array
    a: Array
    floor: Array  # E*, in the user's units
    geometry: Geometry

    @property
    def unit(self) -> Array:
        return 2 * jnp.pi / self.L

    @property
    def frame(self) -> Array:
        return jnp.asarray(self.geometry.grids[0].frame)

    def lab(self, cm_energy: Array) -> Array:
        """The lab energy in units of 2 pi/L, from E* in the user's units."""
        return jnp.sqrt((cm_energy / self.unit) ** 2 + (self.frame**2).sum())

    def stride(self) -> Array:
        """The change of energy that moves q^2 by about one."""
        return 0.5 / jnp.sqrt((lightest_mass(self.amplitude.channels) / self.unit) ** 2 + 1)

    def loops(self, energy: Array) -> list[Loop]:
        """The loop of each channel at a lab `energy`."""
        pairs = zip(self.amplitude.channels, self.geometry.grids, strict=True)
        evaluate: Any = tabulated if isinstance(self.geometry.grids[0], Table) else loop
        return [evaluate(energy, channel, self.L, self.a, grid) for channel, grid in pairs]

    def form(self, energy: Array) -> Form:
        """The amplitude at a lab `energy`."""
        cm_energy = self.unit * jnp.sqrt(energy**2 - (self.frame**2).sum())
        setting = Setting(cm_energy, self.unit * self.frame, self.a, self.unit, self.floor)
        return self.amplitude.form(setting, self.geometry.projections)

    def __call__(self, energy: Array) -> tuple[Bordered, Context]:
        """A at a lab `energy`."""
        loops = self.loops(energy)
        poles = _separate(loops, _nearest(loops, self.geometry.near), self.geometry)
        form = self.form(energy)
        return _bordered(form, poles), self._context(energy, form, poles)

    def with_slopes(self, energy: Array) -> tuple[Bordered, Bordered, Context]:
        """A, and its derivative in the energy to about six digits, which is enough for a search.

        A difference makes a far smaller program than the loop's exact derivative does.
        """
        energies = energy + np.array([0.0, 1e-6]) * self.stride()
        loops = jax.vmap(self.loops)(energies)
        near = _nearest(jax.tree.map(lambda x: x[0], loops), self.geometry.near)
        both = jax.vmap(lambda loops: _separate(loops, near, self.geometry))(loops)
        poles = jax.tree.map(lambda x: x[0], both)
        inverse = 1 / (energies[1] - energies[0])
        slopes = poles._make([*((x[1] - x[0]) * inverse for x in both[:3]), *poles[3:]])

        def parts(energy: Array) -> tuple[Any, Form]:
            form = self.form(energy)
            return form[:3], form

        _, change, form = jax.jvp(parts, (energy,), (jnp.ones(()),), has_aux=True)
        context = self._context(energy, form, poles)
        # Where the second energy is out of range, nothing is known of the slope.
        agree = both.status[0] == both.status[1]
        slopes = slopes._replace(gaps=jnp.where(agree, slopes.gaps, jnp.nan))
        return _bordered(form, poles), _bordered(Form(*change), slopes), context

    def _context(self, energy: Array, form: Form, poles: Poles) -> Context:
        given = input_status(energy, self.amplitude.channels, self.L, self.a, self.frame)
        finite = jnp.isfinite(sum(part.sum() for part in form[:3]))
        status = first_failure(
            (given == Status.OK, given), (finite, Status.INVALID_PARAMETERS), (False, poles.status)
        )
        outer = 1 / jnp.sqrt(poles.natural + jnp.abs(jnp.diag(form.regular)))
        coupled = ((outer[:, None] * form.coupling) ** 2).sum(axis=0)
        inner = jnp.abs(form.border).max(axis=0, initial=0.0) + jnp.where(coupled > 0, coupled, 1.0)
        scale = jnp.concatenate([outer, 1 / jnp.sqrt(inner), 1 / jnp.sqrt(1 + jnp.abs(poles.gaps))])
        return Context(
            below=(poles.others < 0).sum() + form.offset,
            others=poles.others,
            weight=form.weight,
            scale=stop_gradient(scale),
            status=status,
            countable=(given == Status.OK) & finite & poles.rough,
        )


def _bordered(form: Form, poles: Poles) -> Bordered:
    core = form.regular - poles.smooth
    return Bordered(core, form.coupling, form.border, poles.vectors, poles.gaps)


def lightest_mass(channels: Sequence[Channel]) -> Array:
    masses = [hadron.mass for pair in channels for hadron in (pair.first, pair.second)]
    return functools.reduce(jnp.minimum, masses)


def lowest_threshold(channels: Sequence[Channel]) -> Array:
    return functools.reduce(jnp.minimum, [pair.threshold for pair in channels])


def default_floor(channels: Sequence[Channel]) -> Array:
    """The E* from which levels are counted unless the caller says."""
    lowest, depth = lowest_threshold(channels), lightest_mass(channels[:1])
    for pair in channels[1:]:
        depth = jnp.where(pair.threshold <= lowest * (1 + 1e-14), lightest_mass([pair]), depth)
    return lowest - FLOOR_DEPTH * depth


def _nearest(loops: Sequence[Loop], near: Near) -> Array:
    """`[count, candidates]` masks of the states of all channels that are nearest to the energy."""
    candidates = jnp.concatenate([each.denominators[: near.among] for each in loops])
    distance = stop_gradient(jnp.abs(candidates))
    size = len(distance)
    if near.size > 1 and size <= 32:
        earlier = np.tri(size, k=-1, dtype=bool)
        nearer = jnp.where(earlier, distance <= distance[:, None], distance < distance[:, None])
        return nearer.sum(axis=1) == np.arange(min(near.size, size))[:, None]
    picks = []
    for _ in range(min(near.size, size)):
        picks.append(np.arange(size, dtype=np.int32) == jax.lax.argmin(distance, 0, np.int32))
        distance = jnp.where(picks[-1], jnp.inf, distance)
    return jnp.stack(picks)


def _separate(loops: Sequence[Loop], near: Array, geometry: Geometry) -> Poles:
    """Take the `near` states out of the sums."""
    smooth, vectors, natural, others, gaps, start = [], [], [], [], [], 0
    for each, grid, projection in zip(loops, geometry.grids, geometry.projections, strict=True):
        n, states = sum(projection.copies), len(each.weights)
        candidates = min(states, geometry.near.among or states)
        own = near[:, start : start + candidates]
        start += candidates
        far = jnp.pad(~own.any(axis=0), (0, states - candidates), constant_values=True)
        rows = (each.denominators[None], each.weights[None], each.vectors[:n])
        table = jnp.concatenate([row[:, :candidates] for row in rows])
        picked = jnp.where(own, table[:, None], 0.0).sum(axis=2)
        gaps.append(picked[0])
        vectors.append(picked[2:] * jnp.sqrt(jnp.maximum(picked[1], 1e-200)))
        others.append(jnp.where(far, each.denominators, FAR))
        smooth.append(each.matrix(far)[:n, :n])
        natural.append((1 + jnp.abs(each.pole)) ** (grid.degrees[:n] + 0.5))
    rough = [
        (each.status == Status.OK) | ((each.status >= Status.ABOVE_RANGE) & (each.pole < 0))
        for each in loops
    ]
    return Poles(
        smooth=smooth[0] if len(loops) == 1 else block_diag(*smooth),
        vectors=jnp.concatenate(vectors),
        gaps=functools.reduce(jnp.add, gaps),
        others=jnp.concatenate(others),
        natural=jnp.concatenate(natural),
        status=functools.reduce(jnp.maximum, [each.status for each in loops]),
        rough=functools.reduce(jnp.logical_and, rough),
    )
