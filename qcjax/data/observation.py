"""What a number in a data set is a measurement of, and on which lattice."""

import dataclasses
import numbers
import sys
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from qcjax.errors import InputError

Kind = Literal["level", "single", "anisotropy"]
Energy = Literal["lab", "cm", "shift"]
Frame = tuple[int, int, int]


def _finite(value: Any, what: str) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and abs(value) <= sys.float_info.max):
        raise InputError(f"{what} must be a finite number, not {value!r}")
    return float(value)


def _whole(value: Any, what: str) -> int:
    if not _finite(value, what).is_integer():
        raise InputError(f"{what} must be a whole number, not {value!r}")
    return int(value)


@dataclasses.dataclass(frozen=True)
class Ensemble:
    """One lattice.

    Attributes:
        name: How observations and reports refer to it.
        L_over_a: The spatial extent in sites.
        a_fm: The spatial spacing in fm, where it is known.
        constants: Further exactly known numbers that a model may use, such as a fixed `am`.
    """

    name: str
    L_over_a: float
    a_fm: float | None = None
    constants: Mapping[str, float] = dataclasses.field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"an ensemble's name must be text, not {self.name!r}")
        where = f"ensemble {self.name!r}"
        for field in ("L_over_a",) if self.a_fm is None else ("L_over_a", "a_fm"):
            value = _finite(getattr(self, field), f"{where}: {field}")
            if value <= 0:
                raise InputError(f"{where}: {field} must be positive, not {value:g}")
            object.__setattr__(self, field, value)
        if not isinstance(self.constants, Mapping):
            raise InputError(f"{where}: constants must be a dictionary of numbers")
        constants = {k: _finite(v, f"{where}: {k}") for k, v in self.constants.items()}
        object.__setattr__(self, "constants", constants)


@dataclasses.dataclass(frozen=True)
class Observation:
    """The meaning of one entry of the data vector.

    Build one with `two_hadron`, `single_hadron` or `anisotropy`.

    Attributes:
        ensemble: The name of its `Ensemble`.
        kind: "level" (two hadrons), "single" (one hadron's energy; its mass at rest) or
            "anisotropy" (`xi = a_s/a_t`).
        frame: The total momentum in units of `2 pi/L`.
        irrep: The irrep of a level.
        level: The index of a level in its irrep, from 0.
        hadron: The name of a single hadron.
        energy: "lab", "cm" (`sqrt(E^2 - P^2)`) or "shift" (the lab energy minus a free level's).
        over: The hadron by whose mass the energy is divided; None for temporal lattice units.
        free_level: For a shift, the index in the irrep of the free level that was subtracted,
            counted with multiplicity. It defaults to `level`.
        label: The user's own name for it.
        origin: Where it was read, for messages.
    """

    ensemble: str
    kind: Kind = "level"
    frame: Frame = (0, 0, 0)
    irrep: str | None = None
    level: int | None = None
    hadron: str | None = None
    energy: Energy = "lab"
    over: str | None = None
    free_level: int | None = None
    label: str = dataclasses.field(default="", compare=False)
    origin: str = dataclasses.field(default="", compare=False, repr=False)

    def __post_init__(self) -> None:
        for name in (self.ensemble, self.hadron or "", self.over or ""):
            if not isinstance(name, str):
                raise InputError(f"an ensemble or a hadron is given by its name, not as {name!r}")
        if self.kind not in ("level", "single", "anisotropy"):
            raise InputError(f"kind must be 'level', 'single' or 'anisotropy', not {self.kind!r}")
        if self.energy not in ("lab", "cm", "shift"):
            raise InputError(f"energy must be 'lab', 'cm' or 'shift', not {self.energy!r}")
        if (
            isinstance(self.frame, str)
            or not hasattr(self.frame, "__len__")
            or len(self.frame) != 3
        ):
            raise InputError(f"a frame is three integers such as (0, 0, 1), not {self.frame!r}")
        frame = tuple(_whole(d, "a component of the frame") for d in self.frame)
        object.__setattr__(self, "frame", frame)
        if self.kind == "level":
            self._check_level()
        elif self.energy != "lab":
            raise InputError(f"only a two-hadron level can be given as {self.energy!r}")
        if self.kind == "single" and not self.hadron:
            raise InputError("a single-hadron energy needs the hadron's name")
        if self.kind == "single" and self.over == self.hadron and not any(self.frame):
            raise InputError(
                f"the mass of {self.hadron!r} over itself is 1, not a measurement; leave it out"
            )

    def _check_level(self) -> None:
        if not isinstance(self.irrep, str):
            raise InputError(f"a level needs the name of its irrep, not {self.irrep!r}")
        if self.energy == "shift" and self.free_level is None:
            object.__setattr__(self, "free_level", self.level)
        if self.energy != "shift" and self.free_level is not None:
            raise InputError("free_level has a meaning only with energy = 'shift'")
        for field in ("level", "free_level") if self.energy == "shift" else ("level",):
            index = _whole(getattr(self, field), field)
            if index < 0:
                raise InputError(f"{field} counts from 0, so it cannot be {index}")
            object.__setattr__(self, field, index)

    @classmethod
    def two_hadron(
        cls,
        ensemble: str,
        frame: Sequence[int],
        irrep: str,
        level: int,
        *,
        energy: Energy = "lab",
        over: str | None = None,
        free_level: int | None = None,
        label: str = "",
    ) -> "Observation":
        """Level number `level`, from 0, of an irrep."""
        d: Any = frame
        return cls(ensemble, "level", d, irrep, level, None, energy, over, free_level, label)

    @classmethod
    def single_hadron(
        cls,
        ensemble: str,
        hadron: str,
        frame: Sequence[int] = (0, 0, 0),
        *,
        over: str | None = None,
        label: str = "",
    ) -> "Observation":
        """One hadron's energy at momentum `2 pi frame / L`; by default its mass."""
        d: Any = frame
        return cls(ensemble, "single", d, hadron=hadron, over=over, label=label)

    @classmethod
    def anisotropy(cls, ensemble: str, *, label: str = "") -> "Observation":
        """The ratio `a_s/a_t` of the spatial to the temporal spacing."""
        return cls(ensemble, "anisotropy", label=label)

    @property
    def identity(self) -> tuple[Any, ...]:
        """Equal for two measurements of the same state, in whatever form they are given."""
        return (self.ensemble, self.kind, self.frame, self.irrep, self.level, self.hadron)

    @property
    def described(self) -> str:
        """Its name and origin, for messages."""
        return f"{self} ({self.origin})" if self.origin else str(self)

    def __str__(self) -> str:
        frame = "({},{},{})".format(*self.frame)
        if self.kind == "level":
            return f"{self.ensemble} {frame} {self.irrep} level {self.level}"
        if self.kind == "single":
            return f"{self.ensemble} {self.hadron} {frame}"
        return f"{self.ensemble} anisotropy"
