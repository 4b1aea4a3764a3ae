"""The fixed points and rays on which the loop is evaluated, laid out in NumPy while JAX traces.

All that depends on the frame and the irrep is held in arrays. Grids can so be padded and stacked,
and one compiled function serves every frame of a fit.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from qcjax.errors import InputError
from qcjax.kinematics import Channel, Frame
from qcjax.kinematics.leaves import Real, is_traced
from qcjax.loop import window
from qcjax.loop.accuracy import MAX_REACH, Accuracy
from qcjax.symmetry import harmonics, orbits
from qcjax.symmetry.harmonics import Terms

DEFAULT_REACH = 12.0
FLOOR_DEPTH = 0.7
"""Levels are counted from this many light masses below threshold, unless the caller says."""

_ASSUMED_ML = 3.5  # the lightest box that is provided for when the masses are traced
_MAX_POINTS = 400_000
_POSITIVE_ORDERS = (3, 5, 7, 9, 11, 15, 17, 19, 21, 23, 29, 31, 35, 41, 47, 53)


class Basis(NamedTuple):
    """The functions g(k*) between which the loop is a matrix."""

    terms: Terms
    combinations: np.ndarray  # [rows of the irrep, functions of the terms, n]


class Design(NamedTuple):
    """What the accuracy, the harmonics and the kind of dispersion relation ask of a grid."""

    eta: float
    width: float  # of the window beyond the pole
    least_width: float  # that the points must cover
    margin: float  # room for a dispersion relation that rises more slowly than k^2
    nodes: int
    order: int  # of the angular rule; 0 where the angular integral is known
    steepness: float
    growth: float  # the most that log G may reach at the centre

    @property
    def widening(self) -> float:
        """The least width, as a share of q^2, at which that limit costs no digits."""
        decay = 2 * math.pi * self.eta * math.sqrt(self.width)
        return 1 / ((1 + self.growth / decay) ** 2 - 1)


@functools.cache
def design(accuracy: Accuracy, degree: int, continuum: bool) -> Design:
    """The settings that reach `accuracy`; docs/method.md gives the errors that they leave."""
    digits = accuracy.digits or (10 if continuum else 8)
    eta = 0.9 if continuum else 0.8
    width = window.width(digits, degree, eta)
    least = window.width(digits - 1, degree, eta)
    steepness = 2 * math.pi * eta * math.sqrt(width)
    # G magnifies rounding, and with artefacts also the error of the radial interpolation.
    growth = max(14 - digits, 4) * math.log(10) if continuum else max(15.0 - digits, 7.0)
    if continuum:
        return Design(eta, width, least, 1.0, degree + 1, 0, steepness, growth)
    wanted = 1.375 * digits + (degree > 0) * (0.75 * digits + 3 * degree)
    order = next((o for o in _POSITIVE_ORDERS if o >= wanted), _POSITIVE_ORDERS[-1])
    nodes = math.ceil(digits + 1 + 0.78 * digits * min(math.sqrt(degree), 2.2))
    return Design(eta, width, least, 1.15, max(nodes, degree + 2), order, 1.6 * steepness, growth)


class Grid(eqx.Module):
    """Points, rays and basis functions for one channel in one frame."""

    frame: Any  # [3]
    extent: Any  # [2] semi-axes, across and along the frame, of the ellipsoid of points
    points: Any  # [3, states]
    point_rows: Any  # [rows, states], zero on padding
    real: Any  # [states] false on padding
    rays: Any  # [3, rays] directions, also on padding
    ray_rows: Any  # [rows, rays]
    coefficients: Any  # [rows, n, monomials]
    degrees: Any  # [n] power of k in each basis function
    overlap: Any  # [n, n, powers of k^2] their average over a sphere
    radial: window.RadialRule
    shrink: Any  # 1, or less for the second window
    design: Design = eqx.field(static=True)
    monomials: tuple[tuple[int, int, int], ...] = eqx.field(static=True)
    at_rest: bool = eqx.field(static=True)

    @property
    def cost(self) -> int:
        """The size of the largest arrays of one evaluation."""
        shells = self.rays.shape[-1] * self.design.nodes
        return (self.points.shape[-1] + shells) * max(self.degrees.shape[-1], len(self.monomials))


def extent(
    channel: Channel,
    L: Real,
    frame: Frame,
    plan: Design,
    accuracy: Accuracy,
    *,
    energies: Real = None,
    reach: float = DEFAULT_REACH,
) -> tuple[float, float]:
    """Semi-axes that cover the window at these lab `energies`.

    Where they are None or traced, it is covered from deep below threshold to q^2 = `reach`.
    """
    boost = math.hypot(*frame)
    masses: Any = (channel.first.mass, channel.second.mass)
    known = not is_traced((masses, L))
    if known:
        masses = [np.asarray(mass) * np.asarray(L) / (2 * np.pi) for mass in masses]
    else:
        masses = [_ASSUMED_ML / (2 * np.pi)] * 2
    total, difference = masses[0] + masses[1], masses[0] - masses[1]
    if known and energies is not None and not is_traced(energies):
        s = (np.ravel(energies) * np.asarray(L) / (2 * np.pi)) ** 2 - boost**2
        s = s[np.isfinite(s) & (s > difference**2)]
        s = s if s.size else np.array([total**2])
    else:
        top = sum(np.sqrt(mass**2 + reach) for mass in masses)
        s = np.linspace(total - FLOOR_DEPTH * min(masses), top, 16) ** 2
    pole = (s - total**2) * (1 - difference**2 / s) / 4
    # So far below threshold that no sum is left, as in a heavy closed channel, any points serve.
    s = np.where(pole < -plan.least_width, total**2, s)
    pole = np.maximum(pole, accuracy.reach or 0)
    share = np.abs(total * difference) / s if known or channel.identical else 1.0
    offset = boost * share / 2
    radius = np.sqrt(plan.margin * (pole + np.maximum(plan.width, plan.widening * pole)))
    along = np.max(np.sqrt(1 + boost**2 / s) * radius + offset)
    across = np.max(radius / (1 - offset / along))
    if pole.max() > 1.5 * MAX_REACH or 4.2 * across**2 * along > _MAX_POINTS:
        raise InputError(
            f"(p L / 2 pi)^2 = {pole.max():.0f} with a boost of gamma = "
            f"{np.sqrt(1 + boost**2 / s.min()):.1f} is beyond the range that is computed "
            "accurately; check that the energy, the masses and L are in the same units"
        )
    # Rounded up, so that nearby parameters share one compiled function.
    step = 1.08
    across, along = (step ** math.ceil(math.log(axis, step)) for axis in (across, along))
    return across, along


@functools.lru_cache(maxsize=256)
def lattice_states(
    frame: Frame, irrep: str | None, identical: bool, axes: tuple[float, float]
) -> orbits.States:
    """The irrep's free states inside an ellipsoid about half the frame, from there outwards."""
    d = np.array(frame)
    axis = d / max(np.linalg.norm(d), 1)
    half = np.sqrt(axes[0] ** 2 * (1 - axis**2) + axes[1] ** 2 * axis**2)
    ranges = [np.arange(math.floor(c - h), c + h + 1) for c, h in zip(d / 2, half, strict=True)]
    points = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, 3)
    along = ((points - d / 2) @ axis) ** 2
    across = ((points - d / 2) ** 2).sum(axis=1) - along
    order = np.argsort(across + along, kind="stable")
    points = points[order][(across / axes[0] ** 2 + along / axes[1] ** 2 <= 1)[order]]
    return orbits.states(
        points, np.ones(len(points)), frame, irrep, exchange=d if identical else None
    )


@functools.cache
def _ray_states(frame: Frame, irrep: str | None, identical: bool, order: int) -> orbits.States:
    if not order:
        return orbits.States(np.zeros((0, 3)), np.zeros((0, 1)))
    directions, weights = harmonics.sphere_rule(order)
    exchange = np.zeros(3) if identical else None
    return orbits.states(directions.T, weights, frame, irrep, exchange=exchange)


def grid(
    frame: Frame,
    irrep: str | None,
    basis: Basis,
    identical: bool,
    plan: Design,
    axes: tuple[float, float],
    *,
    second: bool = False,
) -> Grid:
    """The grid for an irrep, or for one point of each orbit if `irrep` is None.

    The `second` grid has the same shapes but a smaller window, other radial nodes and a coarser
    angular rule. The difference between the two is the estimate of the numerical error.
    """
    states = lattice_states(frame, irrep, identical, axes)
    order = plan.order
    rays = _ray_states(frame, irrep, identical, order)
    ray_count = len(rays.points)
    if second and plan.order:
        rays = _ray_states(frame, irrep, identical, max(o for o in _POSITIVE_ORDERS if o < order))
    labels = harmonics.term_labels(basis.terms)
    same = np.all(labels[:, None, :2] == labels[:, :2], axis=2)
    first_row = basis.combinations[0]
    degrees = ((np.abs(first_row) > 1e-9) * labels[:, 2:]).max(axis=0, initial=0)
    powers = (degrees[:, None] + degrees)[:, :, None] == 2 * np.arange(labels[:, 2].max() + 1)
    angles = 4 * math.ceil(
        (2 * math.pi * plan.eta * math.sqrt(plan.width) + 2 * plan.nodes + 24) / 16
    )
    return Grid(
        frame=np.array(frame, dtype=float),
        extent=np.array(axes),
        points=_padded(states.points.T.astype(float), (3, 1)),
        point_rows=_padded(states.rows.T, (1, 1)),
        real=_padded(np.ones(len(states.points), dtype=bool), (1,)),
        rays=_with_axes(_padded(rays.points.T, (3, max(ray_count, 1)))),
        ray_rows=_padded(rays.rows.T, (1, max(ray_count, 1))),
        coefficients=basis.combinations.transpose(0, 2, 1) @ harmonics.polynomials(basis.terms),
        degrees=degrees,
        overlap=(first_row.T @ same @ first_row)[:, :, None] * powers,
        radial=window.radial_rule(plan.nodes, plan.steepness * (0.8 if second else 1), angles),
        shrink=np.float64(0.85 if second else 1),
        design=plan,
        monomials=harmonics.monomials(basis.terms),
        at_rest=not any(frame),
    )


def _with_axes(rays: np.ndarray) -> np.ndarray:
    """`rays`, with the axes of the box in place of padding: a turnover often comes first there."""
    axes = np.eye(3)[:, (2 - np.arange(rays.shape[-1])) % 3]
    return np.where(rays.any(axis=-2, keepdims=True), rays, axes)


def _padded(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """`array`, with zeros appended until it has at least this shape."""
    if not array.ndim:
        return array
    return np.pad(array, [(0, max(n - m, 0)) for n, m in zip(shape, array.shape, strict=True)])


def roomy(grid: Grid) -> Grid:
    """The same grid in round sizes, so that calls outside `jit` share few compiled functions."""
    states, rays = (
        max(least, 1 << (x.shape[1] - 1).bit_length())
        for x, least in ((grid.points, 256), (grid.rays, 32 if grid.design.order else 1))
    )
    return dataclasses.replace(
        grid,
        points=_padded(grid.points, (3, states)),
        point_rows=_padded(grid.point_rows, (1, states)),
        real=_padded(grid.real, (states,)),
        rays=_with_axes(_padded(grid.rays, (3, rays))),
        ray_rows=_padded(grid.ray_rows, (1, rays)),
        at_rest=False,
    )


def is_casual(energy: Real, *inputs: Any) -> bool:
    """Whether a call is so small, and so far from `jit`, that compiling is its whole cost."""
    return np.size(energy) <= 64 and not is_traced((energy, inputs))


def stack(grids: Sequence[Grid]) -> Grid:
    """Grids of one design and one set of terms, padded and stacked along a new first axis.

    Their radial rule is the same, and gets no such axis.
    """
    model = grids[0] if all(g.at_rest for g in grids) else next(g for g in grids if not g.at_rest)
    stacked = []
    for arrays in zip(*map(jax.tree.leaves, grids), strict=True):
        if any(arrays[0] is part for part in grids[0].radial):
            stacked.append(arrays[0])
            continue
        shape = np.max([array.shape for array in arrays], axis=0)
        stacked.append(np.stack([_padded(array, shape) for array in arrays]))
    result = jax.tree.unflatten(jax.tree.structure(model), stacked)
    return eqx.tree_at(lambda grid: grid.rays, result, _with_axes(result.rays))
