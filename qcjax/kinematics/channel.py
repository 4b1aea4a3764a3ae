"""A pair of hadrons."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qcjax.errors import InputError
from qcjax.kinematics.box import Box
from qcjax.kinematics.dispersion import Continuum, CustomDispersion, Dispersion, Symanzik
from qcjax.kinematics.leaves import Real, is_traced, require_scalars


class Channel(eqx.Module):
    """Two spinless hadrons, each with its dispersion relation.

    `identical=True` is for two bosons in a state that is symmetric under exchange, such as two
    pions with isospin 2. Only even partial waves exist then.
    """

    first: Dispersion
    second: Dispersion
    identical: bool = eqx.field(static=True, kw_only=True)

    def __check_init__(self) -> None:
        for hadron in (self.first, self.second):
            if not isinstance(hadron, Dispersion):
                raise InputError(
                    f"a Channel takes two dispersion relations, such as Symanzik(mass=1.0), "
                    f"not {hadron!r}"
                )
        if not isinstance(self.identical, bool):
            raise InputError(f"`identical` must be True or False, not {self.identical!r}")
        if self.identical and (
            len({jax.tree.structure(self.first), jax.tree.structure(self.second)}) > 1
            or any(not is_traced(pair) and not np.array_equal(*pair) for pair in self._pairs())
        ):
            raise InputError("identical particles must have the same mass and dispersion relation")

    def _pairs(self) -> list[tuple[Real, Real]]:
        return list(zip(jax.tree.leaves(self.first), jax.tree.leaves(self.second), strict=True))

    @property
    def threshold(self) -> Real:
        """m1 + m2."""
        return self.first.mass + self.second.mass

    @property
    def is_continuum(self) -> bool:
        """Whether neither hadron has artefacts, whatever the lattice spacing."""
        return isinstance(self.first, Continuum) and isinstance(self.second, Continuum)

    def momentum_squared(self, cm_energy: Real) -> Real:
        """p^2 = (E*^2 - (m1 + m2)^2)(E*^2 - (m1 - m2)^2) / (4 E*^2), for real or complex E*."""
        s = cm_energy**2
        return (s - self.threshold**2) * (1 - (self.first.mass - self.second.mass) ** 2 / s) / 4

    def simplified(self, a: Real) -> "Channel":
        """The same channel, with `Continuum` for each hadron that is known to have no artefacts."""
        first, second = self.first.simplified(a), self.second.simplified(a)
        if self.identical and type(first) is not type(second):
            return self
        return Channel(first, second, identical=self.identical)

    def is_valid(self, a: Real) -> Array:
        """The checks of the constructors, for values that were traced when those ran."""
        total = sum(jnp.sum(leaf) for leaf in jax.tree.leaves(self))
        valid = (self.first.mass > 0) & (self.second.mass > 0) & jnp.isfinite(total)
        if self.identical:
            valid &= sum(jnp.abs(x - y).sum() for x, y in self._pairs()) <= 1e-13 * self.first.mass
        for hadron in (self.first, self.second):
            if isinstance(hadron, CustomDispersion):
                valid &= hadron.is_consistent(a)
        return valid


def as_channels(channels: Channel | Sequence[Channel]) -> tuple[Channel, ...]:
    """One channel, or a sequence of them, as a tuple."""
    found = tuple(channels) if isinstance(channels, (list, tuple)) else (channels,)
    if not found or not all(isinstance(channel, Channel) for channel in found):
        raise InputError(f"expected a Channel or a list of them, not {channels!r}")
    return found  # type: ignore[return-value]


def require_one_system(channels: Sequence[Channel], box: Box) -> None:
    """Raise unless these are hadrons in a box, and no stack of many."""
    if not isinstance(box, Box):
        raise InputError(f"expected a Box, such as Box(L=5.0), not {box!r}")
    hadrons = [hadron for pair in channels for hadron in (pair.first, pair.second)]
    require_scalars(box, [each if isinstance(each, Symanzik) else each.mass for each in hadrons])
