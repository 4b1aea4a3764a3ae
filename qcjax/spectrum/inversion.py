"""The condition read backwards: from one level to one partial wave."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.amplitude import Amplitude, Polynomial
from qcjax.errors import InputError
from qcjax.kinematics import Box, Channel
from qcjax.kinematics.leaves import Real, real
from qcjax.loop.accuracy import DEFAULT_ACCURACY, Accuracy, Checked, deliver, rounding, wants_error
from qcjax.loop.blocks import at_each
from qcjax.spectrum.geometry import Geometry
from qcjax.spectrum.solutions import make_problem, prepare


def cot_delta_from_level(
    energy: Real,
    channel: Channel,
    box: Box,
    *,
    irrep: str,
    l: int = 0,
    accuracy: Accuracy = DEFAULT_ACCURACY,
    checked: bool = False,
) -> Any:
    """The p^(2l+1) cot(delta_l) that puts a level at this lab energy, if no other wave scatters.

    The irrep must hold the wave exactly once. An array of energies gives an array, so resamples
    of a level give its error; so does `jax.grad`. See `levels` for the other arguments.
    """
    if not isinstance(channel, Channel):
        raise InputError("a phase shift follows from a level only for a single Channel")
    energy = real(energy)
    nothing = Amplitude(channel, {l: Polynomial([0.0])})
    amplitude, _, build = prepare(nothing, box, irrep, accuracy, energies=energy)
    (copies,) = build(False).projections[0].copies
    if copies != 1:
        raise InputError(
            f"{irrep} of frame {box.frame} holds l = {l} {copies} times; a level fixes the phase "
            "shift only where that is once"
        )
    inputs = (int(l), energy, amplitude, box.L, box.a)
    value, size, noise, status = _box_function(*inputs, build(False))
    error = size * np.nan
    if wants_error(checked, accuracy, inputs):
        spread = jnp.abs(value - _box_function(*inputs, build(True))[0])
        error = jax.lax.stop_gradient(spread + noise)
    result = Checked(value, error, status)
    return deliver(result, size, accuracy, checked=checked, what="p cot(delta)", warn=1e-3)


@functools.partial(jax.jit, static_argnums=0)
def _box_function(
    l: int, energy: Array, amplitude: Amplitude, L: Array, a: Array, geometry: Geometry
) -> tuple[Array, ...]:
    problem = make_problem(amplitude, L, a, None, geometry)
    scale = problem.unit ** (2 * l + 1)

    def one(energy: Array) -> tuple[Array, ...]:
        bordered, context = problem(energy / problem.unit)
        value = -bordered.reduced()[0, 0]
        size = (jnp.abs(value) + context.scale[0] ** -2) * scale
        noise = rounding(energy / problem.unit) * ((bordered.vectors / bordered.gaps) ** 2).sum()
        return value * scale, *jax.lax.stop_gradient((size, noise * scale)), context.status

    return at_each(one, geometry.grids, energy)
