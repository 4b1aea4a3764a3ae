"""The search for one level: Newton's method inside a bracket that the count guarantees.

Energies are in units of 2 pi/L. Nothing here is differentiated; see `implicit`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.errors import Status
from qcjax.loop.accuracy import first_failure
from qcjax.spectrum.condition import Bordered, Context, Problem

_MAX_STEPS = 120
_TOLERANCE = 2e-11  # on q^2
_CLEARANCE = 1e-8  # the least |D| of a free state that is not in A


def balanced(bordered: Bordered, context: Context) -> Array:
    """A after its congruence."""
    return context.scale[:, None] * bordered.matrix() * context.scale


def _scalar_negatives(bordered: Bordered, determinant: Array) -> Array:
    _, _, t, _, d = bordered.scalars()
    mixed = (determinant < 0) != (d < 0)  # whether the rest of A has one eigenvalue of each sign
    return (d < 0) + jnp.where(mixed, 1, 2 * (t < 0))


def count(problem: Problem, energy: Array) -> tuple[Array, Array]:
    """The number of levels below `energy` up to a constant, and a status if it is unknown."""
    bordered, context = problem(energy)
    if bordered.is_scalar:
        negatives = _scalar_negatives(bordered, bordered.determinant())
    else:
        negatives = (jnp.linalg.eigvalsh(jnp.nan_to_num(balanced(bordered, context))) < 0).sum()
    return context.below + negatives, jnp.where(context.countable, Status.OK, context.status)


class _Probe(NamedTuple):
    above: Array  # whether the level lies above the energy
    step: Array  # Newton's step to it; NaN where there is none
    forward: Array  # whether the root that the step leads to is crossed forwards
    context: Context


def _probe(problem: Problem, energy: Array, target: Array) -> _Probe:
    """Look for the energy at which the count passes from `target` to `target + 1`."""
    bordered, slopes, context = jax.jvp(problem, (energy,), (jnp.ones(()),), has_aux=True)
    wanted = target - context.below
    if bordered.is_scalar:
        value, slope = jax.jvp(Bordered.determinant, (bordered,), (slopes,))
        value = jnp.where(value == 0, -1e-200 * slope, value)
        negatives, step = _scalar_negatives(bordered, value), -value / slope
        h, c2, t, v2, d = bordered.scalars()
        minors = h * t - c2 + h * d - v2 + t * d
        adjacent = negatives == wanted + (step < 0)
        return _Probe(
            negatives <= wanted, jnp.where(adjacent, step, jnp.nan), slope * minors < 0, context
        )

    values, vectors = jnp.linalg.eigh(
        jnp.nan_to_num(balanced(bordered, context)), symmetrize_input=False
    )
    rates = (vectors * (balanced(slopes, context) @ vectors)).sum(axis=0)
    # Each eigenvalue predicts a crossing, and those of the negative ones come first.
    steps = jnp.where(rates < 0, -values / rates, jnp.where(values < 0, -jnp.inf, jnp.inf))
    earlier = np.tri(len(steps), k=-1, dtype=bool)
    ranks = jnp.where(earlier, steps <= steps[:, None], steps < steps[:, None]).sum(axis=1)
    step = jnp.where(ranks == wanted, steps, 0.0).sum()
    step = jnp.where((wanted >= 0) & (wanted < len(steps)), step, jnp.nan)
    return _Probe((values < 0).sum() <= wanted, step, jnp.array(True), context)


class _State(NamedTuple):
    energy: Array
    low: Array
    high: Array
    stride: Array  # the longest step, which grows while there is no bracket
    last: Array  # the last step if it was Newton's, and otherwise 0
    wall: Array  # the status at `high`, if nothing could be computed there
    status: Array  # negative while the search goes on
    steps: Array


def search(
    problem: Problem, target: Array, guess: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """The energy between `low` and `high` (maybe infinite) where the count passes `target`."""
    stride = problem.stride()
    tolerance = _TOLERANCE * stride + 8 * np.finfo(float).eps * low

    def advance(state: _State) -> _State:
        energy = state.energy
        above, step, forward, context = _probe(problem, energy, target)
        above &= context.countable
        low, high = jnp.where(above, energy, state.low), jnp.where(above, state.high, energy)
        wall = jnp.where(above, state.wall, jnp.where(context.countable, 0, context.status))

        size, clearance = jnp.abs(step), jnp.abs(context.others).min()
        newton = context.countable & (energy + step >= low - tolerance)
        newton &= energy + step <= high + tolerance
        # With quadratic convergence seen and no other pole near, the next step can be foretold.
        foretold = (size < 1e-4 * stride * jnp.minimum(clearance, 1.0)) & (
            10 * size**3 < tolerance * state.last**2
        )
        converged = newton & ((size < tolerance) | foretold)
        newton &= converged | (size < jnp.where(state.last > 0, 0.7 * state.last, state.stride))

        middle = (low + high) / 2
        cautious = jnp.clip(middle, energy - state.stride, energy + state.stride)
        closed = high - low < jnp.where(wall > 0, 1e-4 * stride, tolerance / 4)
        outcome = first_failure(
            (converged, jnp.where(wall > 0, wall, Status.NOT_CONVERGED)),
            (context.status == Status.OK, context.status),
            (forward, Status.BACKWARD_CROSSING),
            (clearance > _CLEARANCE, Status.NOT_CONVERGED),
        )
        return _State(
            energy=jnp.where(newton, energy + step, cautious),
            low=low,
            high=high,
            stride=jnp.where(newton | (cautious == middle), 1, 1.6) * state.stride,
            last=jnp.where(newton, size, 0.0),
            wall=wall.astype(jnp.int32),
            status=jnp.where(converged | closed | (state.steps >= _MAX_STEPS), outcome, -1),
            steps=state.steps + 1,
        )

    start = jnp.where((guess > low) & (guess < high), guess, jnp.minimum(low + stride, high))
    hopeless = ~(jnp.isfinite(start) & (stride > 0))
    status = jnp.where(hopeless, Status.INVALID_PARAMETERS, -1).astype(jnp.int32)
    state = _State(start, low, high, stride, jnp.zeros(()), jnp.int32(0), status, jnp.int32(0))
    state = jax.lax.while_loop(lambda state: state.status < 0, advance, state)
    return state.energy, state.status


def scan_points(problem: Problem, top: Array, below: int, above: int) -> Array:
    """Energies from the floor to `top`: `below` of them under the lowest threshold."""
    floor = problem.lab(problem.floor)
    threshold = problem.lab(jnp.array([c.threshold for c in problem.amplitude.channels]).min())
    top = jnp.maximum(top, floor)
    middle = jnp.clip(threshold, floor, top)
    # Closer together near threshold, and never on it, where a free level may lie.
    under = 1 - (1 - np.arange(below) / (below - 0.3)) ** 2
    over = (np.arange(above) + 0.618) / (above - 0.382)
    return jnp.concatenate([floor + (middle - floor) * under, middle + (top - middle) * over])


def goes_backwards(counts: Array, known: Array) -> Array:
    """For each point of a scan, whether the count has fallen anywhere up to it."""
    falls = (jnp.diff(counts) < 0) & known[1:] & known[:-1]
    return jnp.concatenate([jnp.zeros(1, bool), jnp.cumsum(falls) > 0])
