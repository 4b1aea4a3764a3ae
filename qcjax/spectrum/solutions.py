"""The levels of an amplitude in one box, and the determinant that vanishes at them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from qcjax.amplitude.base import AbstractAmplitude
from qcjax.errors import InputError, Status
from qcjax.kinematics import Box
from qcjax.kinematics.channel import require_one_system
from qcjax.kinematics.leaves import Real, is_traced, real, require, require_scalars
from qcjax.loop.accuracy import (
    DEFAULT_ACCURACY,
    Accuracy,
    Checked,
    check_accuracy,
    deliver,
    wants_error,
)
from qcjax.loop.blocks import at_each
from qcjax.loop.grid import is_casual
from qcjax.spectrum import geometry as geometries
from qcjax.spectrum.condition import Problem, default_floor
from qcjax.spectrum.free import check_count
from qcjax.spectrum.geometry import Geometry, Span
from qcjax.spectrum.implicit import differentiable
from qcjax.spectrum.search import search

SCAN = 24
"""At how many energies below a level the count is checked for backward crossings."""


def prepare(
    amplitude: AbstractAmplitude, box: Box, irrep: str, accuracy: Accuracy, **room: Any
) -> tuple[AbstractAmplitude, Span, Any]:
    """The amplitude at its simplest, its span, and its geometry as a function of `second`."""
    if not isinstance(amplitude, AbstractAmplitude) or not isinstance(box, Box):
        raise InputError("expected an amplitude and then a Box")
    check_accuracy(accuracy)
    require_one_system(amplitude.channels, box)
    amplitude.check(box)
    amplitude = amplitude.simplified(box.a)
    plan = geometries.layout(amplitude.channels, amplitude.terms, [(box.frame, irrep)], accuracy)
    span = geometries.span(amplitude.channels, box.L, box.frame, irrep, plan, accuracy, **room)
    near = geometries.near_states(plan, [span], spare=True)
    casual = is_casual(room.get("energies"), amplitude, box)
    sector = (plan, box.frame, irrep, span.axes, near)
    build = functools.partial(geometries.geometry, *sector, casual=casual)
    return amplitude, span, build


def make_problem(
    amplitude: AbstractAmplitude, L: Real, a: Real, floor: Real | None, geometry: Geometry
) -> Problem:
    """The problem, with the default floor if none is given."""
    floor = default_floor(amplitude.channels) if floor is None else floor
    return Problem(amplitude, L, a, stop_gradient(floor), geometry)


def levels(
    amplitude: AbstractAmplitude,
    box: Box,
    *,
    irrep: str,
    count: int,
    floor: Real | None = None,
    guess: Real | None = None,
    accuracy: Accuracy = DEFAULT_ACCURACY,
    checked: bool = False,
) -> Any:
    """The lowest solutions of det[K_a^-1 - Re F_a] = 0, as lab energies in ascending order.

    They are counted as in a lattice spectrum: bound states are levels, and so is a free level
    that no included wave shifts. Derivatives of any order are exact. Under `jit`, `vmap` or
    `grad`, a level that cannot be found is NaN; `checked=True` tells why.

    Args:
        amplitude: The amplitude, which knows its hadrons.
        box: The volume, the lattice spacing and the frame.
        irrep: One of `irreps(box.frame)`.
        count: How many levels.
        floor: The E* from which to count; by default 0.7 min(m1, m2) below the lowest threshold.
        guess: `count` lab energies to start from. That is several times faster and gives the
            same levels, but it skips the scan that detects unphysical, backward crossings.
        accuracy: Numerical settings.
        checked: Return `Checked(value, error, status)` and raise nothing.
    """
    count = check_count(count)
    if floor is not None:
        floor = real(floor)
        require("`floor`", floor, lambda energy: energy > 0, "a positive centre-of-mass energy")
        require_scalars(floor)
    if guess is not None:
        guess = real(guess)
        if guess.shape != (count,):
            raise InputError(f"`guess` must hold {count} energies, not shape {guess.shape}")
    amplitude, _, build = prepare(amplitude, box, irrep, accuracy, count=count, floor=floor)
    inputs = (amplitude, box.L, box.a, floor)
    scan = np.float64(SCAN if guess is None else 0)
    start = np.full(count, np.nan) if guess is None else guess
    value, status = _levels(*inputs, build(False), start, scan)
    error: Any = np.full(count, np.nan)
    if wants_error(checked, accuracy, (inputs, value)):
        frozen, found = stop_gradient((inputs, value)) if is_traced(value) else (inputs, value)
        error, status = _compare(found, status, *_levels(*frozen, build(True), found, 0 * scan))
    result = Checked(_spoiled(value, status, inputs), error, status)
    return deliver(result, value, accuracy, checked=checked, what="a level", warn=1e-5)


def _spoiled(value: Array, status: Array, inputs: Any) -> Array:
    """`value`, where a level that failed has an infinite derivative in reverse mode, and not 0.

    Two huge factors stand for one infinite one, which would spoil the other rows of a Jacobian.
    """
    moving = [leaf.sum() for leaf in jax.tree.leaves(inputs) if is_traced(leaf)]
    if not moving:
        return value
    total, huge = sum(moving), jnp.where(status == Status.OK, 0.0, 1e300)
    return value + huge * (huge * (total - stop_gradient(total)))


@jax.jit
def _levels(
    amplitude: AbstractAmplitude,
    L: Array,
    a: Array,
    floor: Array | None,
    geometry: Geometry,
    guess: Array,
    scan: Array,
) -> tuple[Array, Array]:
    problem = make_problem(amplitude, L, a, floor, geometry)
    return jax.vmap(lambda index, start: one_level(problem, index, start, scan))(
        np.arange(len(guess)), guess
    )


def one_level(problem: Problem, index: Array, guess: Array, scan: Any) -> tuple[Array, Array]:
    """A level in the user's units, and its status. If it failed, it is finite and constant."""
    frozen: Problem = stop_gradient(problem)
    guess = stop_gradient(guess)
    energy, status = search(frozen, index, guess / frozen.unit, scan)
    found = status == Status.OK
    energy = differentiable(problem, energy, found)
    unit = jnp.where(found, problem.unit, 0.0)
    return jnp.where(found, jnp.where(found, energy, 0.0) * unit, 1.0), status


@jax.jit
def _compare(first: Array, status: Array, second: Array, again: Array) -> tuple[Array, Array]:
    error = stop_gradient(jnp.abs(first - second))
    return error, jnp.where(status == Status.OK, again, status)


def determinant(
    energy: Real,
    amplitude: AbstractAmplitude,
    box: Box,
    *,
    irrep: str,
    accuracy: Accuracy = DEFAULT_ACCURACY,
    checked: bool = False,
) -> Any:
    """A real, smooth function of the lab energy that is zero at the levels and nowhere else.

    It is det[K_a^-1 - Re F_a] in one row of the irrep, in units of 2 pi/L, times factors that
    cancel its poles: tanh(2D) for each free state, and one that vanishes with K. So it is finite
    at the free energies and in the free theory, and it changes sign at each simple level, the
    unshifted ones included. An array of energies gives an array. See `levels` for the arguments.
    """
    energy = real(energy)
    amplitude, _, build = prepare(amplitude, box, irrep, accuracy, energies=energy)
    inputs = (energy, amplitude, box.L, box.a)
    value, size, status = _determinant(*inputs, build(False))
    error = size * np.nan
    if wants_error(checked, accuracy, (inputs, value)):
        error = stop_gradient(jnp.abs(value - _determinant(*inputs, build(True))[0]))
    result = Checked(value, error, status)
    return deliver(result, size, accuracy, checked=checked, what="the determinant", warn=1e-3)


@jax.jit
def _determinant(
    energy: Array, amplitude: AbstractAmplitude, L: Array, a: Array, geometry: Geometry
) -> tuple[Array, Array, Array]:
    """The determinant, the size that its error is compared with, and its status."""
    problem = make_problem(amplitude, L, a, None, geometry)

    def one(energy: Array) -> tuple[Array, Array, Array]:
        bordered, context = problem(energy / problem.unit)
        x = 2 * bordered.gaps
        small = jnp.abs(x) < 1e-3
        ratio = jnp.where(
            small, 1 - x**2 / 3 + 2 * x**4 / 15, jnp.tanh(x) / jnp.where(small, 1.0, x)
        )
        factor = context.weight * (2 * ratio).prod() * jnp.tanh(2 * context.others).prod()
        value = bordered.determinant() * factor
        size = jnp.abs(value) + jnp.abs(factor) / (context.scale**2).prod()
        return value, stop_gradient(size), context.status

    return at_each(one, geometry.grids, energy)
