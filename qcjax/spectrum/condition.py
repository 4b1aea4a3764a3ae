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

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.linalg import block_diag

from qcjax.amplitude.base import AbstractAmplitude, Setting
from qcjax.errors import Status
from qcjax.kinematics import Channel
from qcjax.kinematics.dispersion import dot
from qcjax.loop.accuracy import first_failure
from qcjax.loop.grid import FLOOR_DEPTH
from qcjax.loop.kernel import FAR, Loop, input_status, loop
from qcjax.spectrum.geometry import Geometry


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
        return jnp.sqrt((cm_energy / self.unit) ** 2 + dot(self.frame, self.frame))

    def stride(self) -> Array:
        """The change of energy that moves q^2 by about one."""
        return 0.5 / jnp.sqrt((lightest_mass(self.amplitude.channels) / self.unit) ** 2 + 1)

    def poles(self, energy: Array) -> Poles:
        loops = [
            loop(energy, channel, self.L, self.a, grid)
            for channel, grid in zip(self.amplitude.channels, self.geometry.grids, strict=True)
        ]
        return _separate(loops, self.geometry)

    def __call__(self, energy: Array) -> tuple[Bordered, Context]:
        """A at a lab `energy`."""
        poles, unit = self.poles(energy), self.unit
        cm_energy = unit * jnp.sqrt(energy**2 - dot(self.frame, self.frame))
        setting = Setting(cm_energy, unit * self.frame, self.a, unit, self.floor)
        form = self.amplitude.form(setting, self.geometry.projections)
        bordered = Bordered(
            form.regular - poles.smooth, form.coupling, form.border, poles.vectors, poles.gaps
        )

        given = input_status(energy, self.amplitude.channels, self.L, self.a, self.frame)
        finite = jnp.isfinite(sum(part.sum() for part in form[:3]))
        status = first_failure(
            (given == Status.OK, given), (finite, Status.INVALID_PARAMETERS), (False, poles.status)
        )
        outer = 1 / jnp.sqrt(poles.natural + jnp.abs(jnp.diag(form.regular)))
        coupled = ((outer[:, None] * form.coupling) ** 2).sum(axis=0)
        inner = jnp.abs(form.border).max(axis=0, initial=0.0) + jnp.where(coupled > 0, coupled, 1.0)
        scale = jnp.concatenate([outer, 1 / jnp.sqrt(inner), 1 / jnp.sqrt(1 + jnp.abs(poles.gaps))])
        return bordered, Context(
            below=(poles.others < 0).sum() + form.offset,
            others=poles.others,
            weight=form.weight,
            scale=stop_gradient(scale),
            status=status,
            countable=(given == Status.OK) & finite & poles.rough,
        )


def lightest_mass(channels: Sequence[Channel]) -> Array:
    return jnp.array([(pair.first.mass, pair.second.mass) for pair in channels]).min()


def default_floor(channels: Sequence[Channel]) -> Array:
    """The E* from which levels are counted unless the caller says."""
    thresholds = jnp.array([pair.threshold for pair in channels])
    depths = jnp.array([FLOOR_DEPTH * lightest_mass([pair]) for pair in channels])
    return jnp.where(thresholds == thresholds.min(), thresholds - depths, jnp.inf).min()


def _separate(loops: Sequence[Loop], geometry: Geometry) -> Poles:
    """Take the free states that are nearest to the energy out of the sums."""
    sizes = [sum(projection.copies) for projection in geometry.projections]
    edges = np.cumsum([0] + [len(each.denominators) for each in loops])
    denominators = jnp.concatenate([each.denominators for each in loops])
    distance, index, picks = stop_gradient(jnp.abs(denominators)), jnp.arange(edges[-1]), []
    for _ in range(min(geometry.near, edges[-1])):
        picks.append(index == jnp.where(distance == distance.min(), index, edges[-1]).min())
        distance = jnp.where(picks[-1], jnp.inf, distance)
    near, far = jnp.stack(picks), distance < jnp.inf

    smooth, vectors, natural = [], [], []
    for each, grid, n, low, high in zip(
        loops, geometry.grids, sizes, edges[:-1], edges[1:], strict=True
    ):
        own = near[:, low:high]
        weight = jnp.where(own, each.weights, 0.0).sum(axis=1)
        root = jnp.where(weight > 0, jnp.sqrt(jnp.where(weight > 0, weight, 1.0)), 0.0)
        vectors.append(jnp.where(own, each.vectors[:n, None], 0.0).sum(axis=2) * root)
        smooth.append(each.matrix(far[low:high])[:n, :n])
        natural.append((1 + jnp.abs(each.pole)) ** (grid.degrees[:n] + 0.5))
    return Poles(
        smooth=smooth[0] if len(loops) == 1 else block_diag(*smooth),
        vectors=jnp.concatenate(vectors),
        gaps=jnp.where(near, denominators, 0.0).sum(axis=1),
        others=jnp.where(far, denominators, FAR),
        natural=jnp.concatenate(natural),
        status=first_failure(*((each.status == Status.OK, each.status) for each in loops)),
        rough=jnp.all(jnp.array([(each.status == Status.OK) | (each.pole < 0) for each in loops])),
    )
