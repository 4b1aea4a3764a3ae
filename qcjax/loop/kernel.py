"""The sum and the integral of the two-particle loop, for one channel at one energy.

In units of 2 pi/L, and between the basis functions g of a grid,

    B = [sum_n - Re int d^3n] g(k*) g(k*)^T G(D) / D  / (2 pi^2 gamma),

so that the quantization condition is det[q^(2l+1) cot(delta_l) - B] = 0. The sum is returned
unsummed, because the search for levels treats the poles next to the energy apart.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from qcjax.errors import Status
from qcjax.kinematics import Channel
from qcjax.kinematics.dispersion import Vector, dot
from qcjax.loop.accuracy import first_failure
from qcjax.loop.denominator import Denominator
from qcjax.loop.grid import Grid
from qcjax.loop.window import Window

FAR = 1e4
"""The D that states outside the window are given."""

_LEAST_WIDTH = 1.0  # of a useful window
_SCAN = np.arange(1, 13) / 12


class Loop(NamedTuple):
    """B = sum(vectors vectors^T weights / denominators) - integral."""

    vectors: Array  # [n, states]
    weights: Array  # [states] the window, normalised; zero outside
    denominators: Array  # [states] D, negative for the free states below the energy
    integral: Array  # [n, n]
    density: Array  # [n, n] the imaginary part of B is sqrt(pole) density
    pole: Array  # q^2 = -min D
    status: Array

    def matrix(self, include: Array | bool = True) -> Array:
        """B, with only those states in the sum that `include` marks."""
        safe = jnp.where(include, self.denominators, 1.0)
        return _outer(self.vectors, jnp.where(include, self.weights / safe, 0.0)) - self.integral


def loop(energy: Array, channel: Channel, L: Array, a: Array, grid: Grid) -> Loop:
    """The loop at a lab `energy`, given in units of 2 pi/L.

    Where the status is NO_WINDOW below threshold, B is that of an infinite continuum volume.
    """
    if channel.identical:
        channel = Channel(channel.first, channel.first, identical=True)
    D = Denominator(channel, energy, jnp.asarray(grid.frame), 2 * jnp.pi / L, a)
    centre, pole = D.minimum(at_rest=grid.at_rest)
    end, radius, status = _choose_window(*stop_gradient((D, centre, pole)), grid)
    usable = status != Status.NO_WINDOW
    pole = jnp.where(usable, pole, jnp.minimum(D.continuum_pole, 0.0))
    window = Window(end, pole, jnp.asarray(grid.design.eta))
    norm = 1 / (2 * jnp.pi**2 * D.gamma)

    points = list(grid.points)
    offset = [points[i] - centre[i] for i in range(3)]
    (denominators, w), (rise, _) = jax.jvp(D, (points,), (offset,))
    inside = window.contains(denominators + pole) & jnp.any(grid.point_rows != 0, axis=0)
    if not channel.is_continuum:
        # Beyond a turnover D comes down again; those points are no states of the theory.
        distance = D.distance_squared(points, centre)
        inside &= usable & (distance < radius**2) & ((rise > 0) | (distance < 0.01 * end))

    weights, on_pole = window.weights(grid.radial)
    x = end * grid.radial.nodes
    integral, density = (_isotropic(x, each, grid) for each in (weights, on_pole))
    if not channel.is_continuum:
        vectors, measure, found = _shells(D, centre, pole, x, grid)
        integral, density = (
            jnp.where(usable, _outer(vectors, (measure * each).ravel()), fallback)
            for each, fallback in ((weights, integral), (on_pole, density))
        )
        status = first_failure((status == Status.OK, status), (found, Status.NO_WINDOW))

    return Loop(
        vectors=_basis(D.boosted(points, w), grid.point_rows, grid),
        weights=norm * window(denominators + pole, inside),
        denominators=jnp.where(inside, denominators, FAR),
        integral=integral / jnp.pi,
        density=density,
        pole=pole,
        status=status,
    )


def input_status(
    energy: Array, channels: Sequence[Channel], L: Array, a: Array, frame: Array
) -> Array:
    """Whether the loop is defined for these parameters and this `energy`, in units of 2 pi/L."""
    valid = (L > 0) & (a >= 0) & jnp.isfinite(L + a + energy)
    s = (energy**2 - dot(frame, frame)) * (2 * jnp.pi / L) ** 2
    in_range = energy > 0
    for channel in channels:
        valid &= channel.is_valid(a)
        in_range &= s > (channel.first.mass - channel.second.mass) ** 2
    return first_failure((valid, Status.INVALID_PARAMETERS), (in_range, Status.BELOW_RANGE))


def _choose_window(
    D: Denominator, centre: Vector, pole: Array, grid: Grid
) -> tuple[Array, Array, Array]:
    """The end of the window, a distance from the centre that encloses it, and a status.

    It is as wide as the design asks, unless the points run out or D turns over before that.
    """
    across, along = grid.extent
    offset = [centre[i] - D.frame[i] / 2 for i in range(3)]
    covered = jnp.minimum(across, along / D.gamma) * (1 - jnp.sqrt(dot(offset, offset)) / along)
    above = jnp.maximum(pole, 0.0)
    # Far below threshold the window is tiny everywhere, but its nodes must span |q^2|.
    deep = jnp.minimum(-1.5 * pole, 1e3)
    wanted = above + grid.design.width
    in_range = (covered > 0) & (covered**2 >= above + grid.design.least_width)
    in_range |= pole < -grid.design.least_width
    radius = jnp.maximum(covered, 0.0)

    if D.channel.is_continuum:
        end = jnp.maximum(jnp.minimum(wanted, radius**2), deep)
    else:
        wanted = jnp.maximum(wanted, deep)
        radius = jnp.minimum(jnp.where(deep > radius**2, jnp.inf, radius), 1.5 * jnp.sqrt(wanted))
        t = radius * _SCAN
        line = D.along(centre, D.stretched(list(grid.probes[:, :, None])))
        value, slope, _ = line(jnp.broadcast_to(t, (grid.probes.shape[1], len(_SCAN))))
        falls = jnp.where(slope > 0, jnp.inf, t).min(axis=1, keepdims=True)
        x = jnp.where(t <= falls, value + pole, 0.0)
        real = jnp.any(grid.probes != 0, axis=0)
        summit = jnp.where(real, x.max(axis=1), jnp.inf).min()
        end = jnp.minimum(wanted, 0.92 * summit)
        edge = jnp.where(x >= end, t, radius).min(axis=1)
        radius = 1.3 * jnp.where(real, edge, 0.0).max()

    useful = (end - above >= _LEAST_WIDTH) & jnp.isfinite(pole)
    if not D.channel.is_continuum:
        useful &= end > -1.4 * pole
    end = jnp.where(useful, above + grid.shrink * (end - above), 0.1)
    status = first_failure((useful, Status.NO_WINDOW), (in_range, Status.ABOVE_RANGE))
    return end, radius, status


def _isotropic(x: Array, weights: Array, grid: Grid) -> Array:
    """The weighted sum over the nodes of R / (2 pi gamma) in the continuum, where R ~ x^l."""
    top = max((sum(powers) for powers in grid.monomials), default=0)
    power = (grid.degrees[:, None] + grid.degrees) // 2
    return sum(
        jnp.where(power == e, grid.overlap * (weights * x**e).sum(), 0.0) for e in range(top + 1)
    )


def _shells(
    D: Denominator, centre: Vector, pole: Array, x: Array, grid: Grid
) -> tuple[Array, Array, Array]:
    """Where the rays cross the surfaces D + q^2 = x.

    Returns the basis functions there, [n, rays * nodes]; each crossing's share of
    R / (2 pi gamma), [rays, nodes]; and whether all were found.
    """
    real = jnp.any(grid.ray_rows != 0, axis=0)[:, None]
    step = D.stretched([jnp.where(real, grid.rays[i, :, None], 3**-0.5) for i in range(3)])
    line = D.along(centre, step)
    frozen = stop_gradient(D).along(*stop_gradient((centre, step)))
    height = jnp.sqrt(x)

    def improve(t: Array, value: Array, slope: Array) -> Array:
        # Newton's method on sqrt(x(t)), which is nearly a straight line.
        root = jnp.sqrt(jnp.maximum(value, 1e-12))
        return t + 2 * root * (height - root) / jnp.maximum(slope, 1e-3)

    def frozen_step(t: Array) -> Array:
        value, slope, _ = frozen(t)
        return improve(t, value + stop_gradient(pole), slope)

    probe = jnp.full(real.shape, 0.5 * height[0] + 0.25 * height[-1])
    t = height * probe / jnp.sqrt(jnp.maximum(frozen(probe)[0] + stop_gradient(pole), 1e-3))
    t = frozen_step(t)
    # Two steps that are differentiated make the root's first three derivatives exact.
    for _ in range(2):
        value, slope, _ = line(t)
        t = improve(t, value + pole, slope)
    value, slope, w = line(t)
    found = jnp.all(~real | ((slope > 0) & (jnp.abs(value + pole - x) < 1e-2 * x)))
    k = D.boosted([centre[i] + t * step[i] for i in range(3)], w)
    vectors = _basis(k, grid.ray_rows[:, :, None], grid)
    measure = t * t / (jnp.maximum(slope, 1e-3) * (2 * jnp.pi * height))
    return vectors.reshape(len(vectors), -1), measure, found


def _basis(k: Vector, rows: Array, grid: Grid) -> Array:
    """The basis functions of each state or ray, of shape [n, ...]."""
    monomials = [k[0] ** i * k[1] ** j * k[2] ** l for i, j, l in grid.monomials]
    shape = (-1,) + (1,) * k[0].ndim
    if len(monomials) <= 10:
        return sum(
            row * sum(c.reshape(shape) * m for c, m in zip(matrix.T, monomials, strict=True))
            for row, matrix in zip(rows, grid.coefficients, strict=True)
        )
    values = jnp.tensordot(grid.coefficients, jnp.stack(monomials), axes=1)
    return (values * rows[:, None]).sum(axis=0)


def _outer(vectors: Array, weights: Array) -> Array:
    """The sum over the last axis of vectors vectors^T weights."""
    if len(vectors) == 1:
        return (vectors * vectors * weights).sum().reshape(1, 1)
    return (vectors * weights) @ vectors.T
