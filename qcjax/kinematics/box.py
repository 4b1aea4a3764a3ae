"""The periodic box, its lattice spacing and the total momentum."""

from typing import Any, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.errors import InputError
from qcjax.kinematics.leaves import Real, is_traced, real, require

Frame: TypeAlias = tuple[int, int, int]

MAX_FRAME = 12
"""The largest component of a frame."""


def as_frame(frame: Any) -> Frame:
    """Three whole numbers as a tuple."""
    if is_traced(frame):
        raise InputError("the frame is static: it cannot be an argument of jit, vmap or grad")
    values = np.asarray(frame)
    if values.shape != (3,) or values.dtype.kind not in "iuf" or np.any(values != values.round()):
        raise InputError(f"a frame is three whole numbers, such as (0, 0, 1), not {frame!r}")
    if np.abs(values).max() > MAX_FRAME:
        raise InputError(f"the frame {frame!r} has a component above the limit of {MAX_FRAME}")
    return int(values[0]), int(values[1]), int(values[2])


class Box(eqx.Module):
    """A periodic cube of side `L` and lattice spacing `a`, with total momentum 2 pi `frame`/L.

    `a = 0` is the continuum. Any one system of units serves: `Box(L=48, a=1)` is lattice units.
    """

    L: Real = eqx.field(converter=real)
    a: Real = eqx.field(default=0.0, converter=real)
    frame: Frame = eqx.field(default=(0, 0, 0), converter=as_frame, static=True)

    def __check_init__(self) -> None:
        require("L", self.L, lambda length: length > 0, "positive")
        require("a", self.a, lambda spacing: spacing >= 0, "zero or positive")
        if not is_traced(self.L):
            require("a", self.a, lambda spacing: spacing < self.L, "smaller than L")

    @property
    def momentum(self) -> Array:
        """The total momentum P, of shape [3]."""
        return 2 * jnp.pi * jnp.array(self.frame) / self.L

    def cm_energy(self, energy: Real) -> Array:
        """E* = sqrt(E^2 - P^2), from the lab energy."""
        return jnp.sqrt(jnp.asarray(energy) ** 2 - self._momentum_squared)

    def lab_energy(self, cm_energy: Real) -> Array:
        """E = sqrt(E*^2 + P^2), from the centre-of-mass energy."""
        return jnp.sqrt(jnp.asarray(cm_energy) ** 2 + self._momentum_squared)

    @property
    def _momentum_squared(self) -> Real:
        return sum(n * n for n in self.frame) * (2 * jnp.pi / self.L) ** 2
