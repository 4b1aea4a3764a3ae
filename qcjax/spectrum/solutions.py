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
from qcjax.kinematics.leaves import Real, real, require, require_scalars
from qcjax.loop.accuracy import (
    DEFAULT_ACCURACY,
    Accuracy,
    Checked,
    deliver,
    first_failure,
    wants_error,
)
from qcjax.spectrum import geometry as geometries
from qcjax.spectrum import search
from qcjax.spectrum.condition import Problem, default_floor
from qcjax.spectrum.free import check_count
from qcjax.spectrum.geometry import Geometry, Span
from qcjax.spectrum.implicit import differentiable


def prepare(
    amplitude: AbstractAmplitude, box: Box, irrep: str, accuracy: Accuracy, **room: Any
) -> tuple[AbstractAmplitude, Span, Any]:
    """The amplitude at its simplest, its span, and its geometry as a function of `second`."""
    if not isinstance(amplitude, AbstractAmplitude) or not isinstance(box, Box):
        raise InputError("expected an amplitude and then a Box")
    if not isinstance(accuracy, Accuracy):
        raise InputError(
            f"`accuracy` must be an Accuracy, such as Accuracy(digits=6): {accuracy!r}"
        )
    require_scalars(box, [(pair.first.mass, pair.second.mass) for pair in amplitude.channels])
    amplitude = amplitude.simplified(box.a)
    plan = geometries.layout(amplitude.channels, amplitude.terms, [(box.frame, irrep)], accuracy)
    span = geometries.span(amplitude.channels, box.L, box.frame, irrep, plan, accuracy, **room)
    near = geometries.near_states(plan, [span])
    build = functools.partial(geometries.geometry, plan, box.frame, irrep, span.axes, near)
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
        guess = real(guess if isinstance(guess, jax.Array) else jnp.asarray(guess))
        if guess.shape != (count,):
            raise InputError(f"`guess` must hold {count} energies, not shape {guess.shape}")
    skipped = geometries.states_below(amplitude, box, irrep, floor)
    amplitude, span, build = prepare(amplitude, box, irrep, accuracy, count=count + skipped)
    inputs = (amplitude, box.L, box.a, floor)
    value, status = _levels(count, *inputs, build(False), np.array(span.reach), guess)
    error = value * np.nan
    if wants_error(checked, accuracy, (inputs, value)):
        error, status = _error(*stop_gradient((inputs, value)), status, build(True))
    result = Checked(value, error, status)
    return deliver(result, value, accuracy, checked=checked, what="a level", warn=1e-5)


@functools.partial(jax.jit, static_argnums=0)
def _levels(
    count: int,
    amplitude: AbstractAmplitude,
    L: Array,
    a: Array,
    floor: Array | None,
    geometry: Geometry,
    reach: Array,
    guess: Array | None,
) -> tuple[Array, Array]:
    problem = make_problem(amplitude, L, a, floor, geometry)
    frozen: Problem = stop_gradient(problem)
    indices = jnp.arange(count)
    if guess is None:
        energy, status = _from_scan(frozen, indices, reach)
    else:
        start = stop_gradient(guess) / frozen.unit
        energy, status = jax.vmap(from_guess, (None, 0, 0))(frozen, indices, start)
    energy = jax.vmap(differentiable, (None, 0, 0))(problem, energy, status == Status.OK)
    return energy * problem.unit, status


def from_guess(problem: Problem, index: Array, guess: Array) -> tuple[Array, Array]:
    """One level and its status, in units of 2 pi/L."""
    floor = problem.lab(problem.floor)
    base, known = search.count(problem, floor)
    start = jnp.where(known == Status.OK, floor, jnp.nan)
    energy, status = search.search(problem, base + index, guess, start, jnp.array(jnp.inf))
    return energy, first_failure((known == Status.OK, known), (False, status))


def _from_scan(problem: Problem, indices: Array, reach: Array) -> tuple[Array, Array]:
    tops = [
        sum(jnp.sqrt(hadron.mass**2 + q2 * problem.unit**2) for hadron in (pair.first, pair.second))
        for pair, q2 in zip(problem.amplitude.channels, reach, strict=True)
    ]
    top = problem.lab(jnp.array(tops).min())
    points = search.scan_points(problem, top, 12, 8 + 4 * len(indices))
    counts, statuses = jax.vmap(search.count, (None, 0))(problem, points)
    known = statuses == Status.OK
    backwards = search.goes_backwards(counts, known)

    def one(index: Array) -> tuple[Array, Array]:
        passed = jnp.cumsum(~known | (counts > counts[0] + index)) > 0
        low = jnp.where(known[0], jnp.where(passed, -jnp.inf, points).max(), jnp.nan)
        high = jnp.where(passed & known & (counts > counts[0] + index), points, jnp.inf).min()
        energy, status = search.search(problem, counts[0] + index, (low + high) / 2, low, high)
        return energy, first_failure(
            (known[0], statuses[0]),
            (~jnp.any(backwards & ~passed), Status.BACKWARD_CROSSING),
            (False, status),
        )

    return jax.vmap(one)(indices)


def shift_to_root(problem: Problem, energy: Array) -> Array:
    """How far the nearest level is from `energy`, if that is not far; in units of 2 pi/L."""
    bordered, slopes, context = jax.jvp(problem, (energy,), (jnp.ones(()),), has_aux=True)
    if bordered.is_scalar:
        value, slope = jax.jvp(type(bordered).determinant, (bordered,), (slopes,))
        return jnp.abs(value / slope)
    values, vectors = jnp.linalg.eigh(jnp.nan_to_num(search.balanced(bordered, context)))
    rates = (vectors * (search.balanced(slopes, context) @ vectors)).sum(axis=0)
    return jnp.abs(values / rates).min()


@jax.jit
def _error(inputs: Any, energies: Array, status: Array, second: Geometry) -> tuple[Array, Array]:
    problem = make_problem(*inputs, second)
    shifts = jax.vmap(shift_to_root, (None, 0))(problem, energies / problem.unit)
    error = stop_gradient(shifts * problem.unit)
    return error, first_failure(
        (status == Status.OK, status), (jnp.isfinite(error), Status.NO_WINDOW)
    )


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

    @functools.partial(jnp.vectorize, signature="()->(),(),()")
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

    return one(energy)
