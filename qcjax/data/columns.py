"""What the columns of a table mean: from cells to ensembles and observations."""

import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

from qcjax.data.notation import (
    Names,
    Number,
    fold,
    frame_from_square,
    is_missing,
    parse_number,
    parse_vector,
    shorten,
    spell_irrep,
    squash,
    suggest,
)
from qcjax.data.observation import Ensemble, Frame, Observation
from qcjax.data.selection import Cell, Column
from qcjax.data.table import Table
from qcjax.errors import InputError

# A number, the name of a column, or a number for each ensemble.
Quantity = float | str | Mapping[str, float]

# The names that are recognised beside each role's own, compared by their letters and digits.
ALIASES = {
    "ensemble": "ens ensemble_name ensemble_id lattice",
    "L_over_a": "L/a L Ns N_L extent_space spatial_extent",
    "a_fm": "a/fm spacing_fm lattice_spacing_fm",
    "frame": "d P momentum mom total_momentum Ptot",
    "px": "dx nx",
    "py": "dy ny",
    "pz": "dz nz",
    "d2": "dsq psq P2 nsq n2 total_momentum_d_sq",
    "irrep": "irreps Lambda Λ representation",
    "level": "n lvl state level_index correlator_id",
    "free_level": "",
    "hadron": "particle",
    "over": "",
    "label": "",
    "key": "",
    "value": "E aE atE energy mean E_lab aE_lab atE_lab E_cm aE_cm atE_cm E* aE*",
    "error": "err sigma sdev stderr std_error uncertainty",
}
_SQUASHED = {role: {squash(name) for name in names.split()} for role, names in ALIASES.items()}
_KNOWN = {squash(role) for role in ALIASES}.union(*_SQUASHED.values())
_OWN_OPTION = ("value", "error", "key")


def is_known_column(name: str) -> bool:
    """Whether a column of this name is recognised."""
    return len(name) < 40 and squash(name) in _KNOWN


def _energy_named(name: str) -> str | None:
    """The kind of energy that a column's name states."""
    words = fold(name)
    if re.search(r"shift|delta|δ|^(a ?t? ?)?d ?e(lab|cm|\b)", words):
        return "shift"
    if re.search(r"(\b|e)cmf?\b|e ?\*|e ?star", words):
        return "cm"
    return "lab" if re.search(r"(\b|e)lab\b", words) else None


@dataclasses.dataclass(eq=False)
class Columns:
    """A table with the options of `read_table` that say what its cells mean."""

    table: Table
    chosen: Mapping[str, str | bool]
    notes: list[str]
    ensemble: str | None
    L_over_a: Quantity | None
    a_fm: Quantity | None
    constants: Mapping[str, Quantity]
    hadron: str | None
    energy: str | None
    over: str | bool | None
    first_level: int | None
    frame_format: str | None
    rename_frames: Mapping[str, Sequence[int]]
    rename_irreps: Mapping[str, str]
    swap_b1_b2: bool | Sequence[str]

    def __post_init__(self) -> None:
        if self.table.header is None:
            raise InputError(
                f"{self.table.name} has no line that names its columns; add one, or set `header`"
            )
        self.header = self.table.header
        self._roles: dict[str, int | None] = {}
        self._spelling: dict[str, str] = {}
        self._irreps = {fold(old): new for old, new in self.rename_irreps.items()}
        for role, name in self.chosen.items():
            if role not in ALIASES:
                roles = [each for each in ALIASES if each not in _OWN_OPTION]
                raise InputError(f"`columns` has no entry {role!r}; {suggest(role, roles)}")
            self._roles[role] = self.table.columns.index(name) if isinstance(name, str) else None
        self._taken = set(self._roles.values())

    def column(self, role: str) -> int | None:
        """The position of the column that plays a role."""
        if role not in self._roles:
            self._roles[role] = self._recognise(role)
        return self._roles[role]

    def _recognise(self, role: str) -> int | None:
        if role == "error":
            value = self.column("value")
            own = None if value is None else self.error_column(value)
            if own is not None:
                return own
        for names in ({squash(role)}, _SQUASHED[role]):
            found = [i for i, name in enumerate(self.header) if squash(name) in names]
            found = [i for i in found if i not in self._taken]
            if role == "value" and len(found) > 1:
                stated = [i for i in found if _energy_named(self.header[i]) == self.energy]
                found = stated if self.energy and stated else found
            if len(found) > 1:
                raise InputError(
                    f"{self.table.name}: {' and '.join(repr(self.header[i]) for i in found)} could "
                    f"each be the {role} column; choose with {self._option(role)}"
                )
            if found and role == "error":
                self._check_not_another_error(found[0])
            if found:
                return found[0]
        return None

    def _check_not_another_error(self, error: int) -> None:
        left = self.header[error - 1] if error else ""
        energy = squash(left) in _SQUASHED["value"] or _energy_named(left)
        if energy and self.column("value") not in (None, error - 1):
            raise InputError(
                f"{self.table.name}: column {self.header[error]!r} may be the error of {left!r} "
                "and not of the values that are read; name the right column with `error`"
            )

    def error_column(self, value: int) -> int | None:
        """The column that is named as the error of another, such as `aE_err` for `aE`."""
        stem = re.sub(r"(?<=.)(val|value|mean)$", "", squash(self.header[value]))
        marks = ("err", "error", "sigma", "sdev", "std", "unc")
        names = {stem + mark for mark in marks} | {mark + stem for mark in marks}
        found = [i for i, name in enumerate(self.header) if squash(name) in names]
        if len(found) > 1:
            raise InputError(
                f"{self.table.name}: {' and '.join(repr(self.header[i]) for i in found)} could "
                f"each be the error of {self.header[value]!r}; choose with `error`"
            )
        return found[0] if found else None

    @staticmethod
    def _option(role: str) -> str:
        return f'{role} = "NAME"' if role in _OWN_OPTION else f'columns = {{{role} = "NAME"}}'

    def required(self, role: str, alternative: str = "") -> int:
        """The position of a column without which the table cannot be read."""
        column = self.column(role)
        if column is None:
            raise InputError(
                f"{self.table.name} has no {role} column; name it with {self._option(role)}"
                f"{alternative}. Of its columns, {suggest(role, self.header)}"
            )
        return column

    def text(self, role: str, row: int) -> str:
        """A cell, or "" if it or its column is missing."""
        column = self.column(role)
        cell = "" if column is None else self.table.rows[row][column]
        return "" if is_missing(cell) else cell

    def _filled(self, role: str, row: int, alternative: str = "") -> str:
        column = self.required(role, alternative)
        if not self.text(role, row):
            raise self.table.error(row, column, f"the {role} is missing")
        return self.text(role, row)

    def measurement(self, row: int, value: int, error: int | None) -> Number:
        """A value with the error that is written beside it or in its error column."""
        number = self.table.number(row, value)
        if error is None or is_missing(self.table.rows[row][error]):
            return number
        size = self.table.number(row, error).value
        named = "error" in self.chosen and error == self.column("error")
        if number.error is not None and not named and abs(number.error - size) > number.last_digit:
            cause = f"its error differs from that in {self.header[error]!r}; choose with `error`"
            raise self.table.error(row, value, cause)
        if size <= 0:
            raise self.table.error(row, error, f"an error must be positive, not {size:g}")
        return number._replace(error=size)

    # Frames and irreps

    @functools.cached_property
    def _frame_role(self) -> str | None:
        """Which of the three ways to give a frame is used. A named column beats a recognised one."""
        roles = sorted(("px", "frame", "d2"), key=lambda role: not self.chosen.get(role))
        return next((role for role in roles if self.column(role) is not None), None)

    @functools.cached_property
    def _short_frames_are(self) -> str | None:
        """Whether `2` and `11` are 002 and 011, as a spreadsheet leaves them, or values of d^2."""
        if self.frame_format:
            return self.frame_format
        cells = {self.text("frame", row) for row in range(len(self.table.rows))}
        numbers = {number.value for number in map(parse_number, cells) if number}
        if any(value >= 100 for value in numbers) or (11 in numbers and not numbers & {3, 4, 5, 6}):
            return "digits"
        return None

    def _frame_or_square(self, row: int) -> Frame | int:
        role = self._frame_role
        if role is None:
            self.required("frame", ", or give the columns px, py and pz, or d2")
        if role == "px":
            x, y, z = (self.table.integer(row, self.required(p)) for p in ("px", "py", "pz"))
            return x, y, z
        assert role is not None
        cell, column = self._filled(role, row), self.required(role)
        if cell in self.rename_frames:
            x, y, z = self.rename_frames[cell]
            return x, y, z
        if named := re.fullmatch(r"[pd] ?(?:sq ?=?|\^?[2²] ?=) ?([0-9]{1,3})", cell, re.I):
            return int(named[1])
        if role == "d2" or self.frame_format == "d2":
            return self.table.integer(row, column)
        if vector := parse_vector(cell):
            return vector
        number = parse_number(cell)
        if not number or not number.value.is_integer() or not 0 <= number.value < 1000:
            cause = f"{shorten(cell)} is not a frame such as 001, [0,0,1] or (1, 0, 0)"
            raise self.table.error(row, column, cause)
        digits = f"{int(number.value):03}"
        if number.value > 1 and self._short_frames_are is None:
            raise self.table.error(
                row,
                column,
                f"{cell!r} may be the frame {digits} without its zeros, or d^2; "
                'set frame_format to "digits" or "d2"',
            )
        return int(digits[0]), int(digits[1]), int(digits[2])

    def square(self, row: int) -> int:
        """A row's d^2."""
        frame = self._frame_or_square(row)
        return frame if isinstance(frame, int) else sum(d * d for d in frame)

    def frame(self, row: int) -> Frame:
        """A row's momentum. A single hadron without one is at rest."""
        if not self.is_level(row) and not self.text(self._frame_role or "frame", row):
            return 0, 0, 0
        frame = self._frame_or_square(row)
        try:
            return frame_from_square(frame) if isinstance(frame, int) else frame
        except InputError as error:
            raise InputError(f"{self.table.place(row)}: {error}") from None

    def _spelled(self, irrep: str, row: int) -> str:
        return spell_irrep(self._irreps.get(fold(irrep), irrep), self.square(row) == 0)

    def _irrep(self, row: int, frame: Frame) -> str:
        written = self._filled("irrep", row, '; for single-hadron energies set hadron = "NAME"')
        irrep = self._spelled(written, row)
        if irrep not in ("B1", "B2") or not self.swap_b1_b2:
            return irrep
        shape = "00n" if frame.count(0) == 2 else "0nn"
        if self.swap_b1_b2 is True or shape in self.swap_b1_b2:
            self.notes.append(f"{self.table.name}: B1 and B2 were exchanged in the frames {shape}.")
            return "B2" if irrep == "B1" else "B1"
        return irrep

    # Observations

    def is_level(self, row: int) -> bool:
        """Whether a row is a two-hadron level."""
        return not self.hadron and (not self.text("hadron", row) or bool(self.text("level", row)))

    @functools.cached_property
    def _first_level(self) -> int:
        if self.first_level is not None:
            return self.first_level
        numbers = (parse_number(self.text("level", row)) for row in range(len(self.table.rows)))
        if not any(number and number.value == 0 for number in numbers):
            raise InputError(
                f"{self.table.name} has no level 0, so its levels may count from 0 or from 1; "
                "set `first_level`"
            )
        return 0

    def _index(self, role: str, row: int) -> int:
        column = self.required(role)
        index = self.table.integer(row, column)
        if index < self._first_level:
            cause = f"levels count from {self._first_level}, so there is no level {index}"
            raise self.table.error(row, column, cause)
        return index - self._first_level

    @functools.cached_property
    def _value_name(self) -> str:
        column = self.column("value")
        return "" if column is None else self.header[column]

    def _energy(self, frame: Frame, row: int) -> str:
        named = _energy_named(self._value_name)
        if self.energy and named and self.energy != named:
            self.notes.append(
                f"{self.table.name}: column {self._value_name!r} was read as "
                f"energy = {self.energy!r}, although its name suggests {named!r}."
            )
        energy = self.energy or (named if named != "shift" else None)
        if energy is None and (any(frame) or named):
            raise InputError(
                f"{self.table.place(row)}: nothing says what kind of energy this is; "
                'set energy to "lab", "cm" or "shift"'
            )
        return energy or "lab"

    @functools.cached_property
    def _has_levels(self) -> bool:
        return any(map(self.is_level, range(len(self.table.rows))))

    def _over(self, row: int) -> str | None:
        if self.column("over") is not None and self.over is None:
            return self.text("over", row) or None
        words = fold(self._value_name)
        if re.search(r"[mg]ev\b", words) and self.over is None:
            raise InputError(
                f"{self.table.name}: column {self._value_name!r} seems to be in physical units, "
                "but energies must be in lattice units (say so with over = false) or over a mass"
            )
        if self.over is None and re.search(r"\bover\b|/ ?m|\bref$| m ?(pi|π|k|n)$", words):
            raise InputError(
                f"{self.table.name}: column {self._value_name!r} seems to be divided by a mass; "
                'name the hadron with over = "NAME", or set over = false for lattice units'
            )
        applies = self.is_level(row) or not self._has_levels
        return self.over if isinstance(self.over, str) and applies else None

    def observation(self, row: int) -> Observation:
        """What a row measures."""
        frame, hadron = self.frame(row), self.hadron or self.text("hadron", row)
        fields: dict[str, Any] = {"frame": frame, "over": self._over(row)}
        if self.is_level(row):
            if hadron:
                raise InputError(
                    f"{self.table.place(row)} has both a hadron and a level. Leave the level of a "
                    "single hadron empty, or ignore one column with columns = {hadron = false} "
                    "or {level = false}"
                )
            fields |= {"irrep": self._irrep(row, frame), "level": self._index("level", row)}
            fields["energy"] = self._energy(frame, row)
            if fields["energy"] == "shift" and self.column("free_level") is not None:
                fields["free_level"] = self._index("free_level", row)
            elif fields["energy"] == "shift":
                self.notes.append(
                    f"{self.table.name}: the shift of level n is taken from free level n of its "
                    "irrep; a free_level column can say otherwise."
                )
        elif fold(hadron) == "anisotropy":
            fields = {"kind": "anisotropy"}
        else:
            fields |= {"kind": "single", "hadron": hadron}
        name, place = self.ensemble_name(row), self.table.place(row)
        label = self.text("label", row) or self.text("key", row)
        try:
            return Observation(name, label=label, origin=place, **fields)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    # Ensembles

    def ensemble_name(self, row: int) -> str:
        """The ensemble of a row. Without any name, it is called after its size, as `L32`."""
        if self.column("ensemble") is not None:
            if self.ensemble:
                raise InputError(
                    f"{self.table.name} has its own ensemble column, so `ensemble` cannot be set; "
                    f'to select rows, write where = "ensemble == {self.ensemble!r}"'
                )
            name = self._filled("ensemble", row)
            return self._spelling.setdefault(name.casefold(), name)
        if self.ensemble:
            return self.ensemble
        return f"L{self._constant('L_over_a', self.L_over_a, 'without a name', [row]):g}"

    def _constant(self, name: str, given: Quantity | None, ensemble: str, rows: list[int]) -> float:
        if isinstance(given, Mapping):
            return list(given.values())[Names(given, "ensemble", f"`{name}`").index(ensemble)]
        if given is not None and not isinstance(given, str):
            return given
        if given is None:
            column = self.required(name, f", or give the number as {name} = ...")
        else:
            column = self.table.columns.index(given)
        filled = [row for row in rows if not is_missing(self.table.rows[row][column])] or rows
        first = self.table.number(filled[0], column)
        for row in filled:
            value = self.table.number(row, column).value
            if value != first.value:
                raise self.table.error(
                    row,
                    column,
                    f"{value!r} differs from {first.value!r} at {self.table.place(filled[0])}, "
                    f"but both rows are on ensemble {ensemble}",
                )
        if name == "L_over_a" and given is None and (first.value < 4 or first.value % 1):
            cause = f"{first.value:g} is not a number of sites; if it is meant, set L_over_a"
            raise self.table.error(filled[0], column, f'{cause} = "{self.header[column]}"')
        if first.error is not None:
            self.notes.append(
                f"{self.table.name}: {name} is taken as exact; its error is not used."
            )
        return first.value

    def describe_ensemble(self, name: str, rows: list[int]) -> Ensemble:
        """The ensemble that these rows are on."""
        spaced = self.a_fm is not None or any(self.text("a_fm", row) for row in rows)
        size = self._constant("L_over_a", self.L_over_a, name, rows)
        spacing = self._constant("a_fm", self.a_fm, name, rows) if spaced else None
        constants = {k: self._constant(k, v, name, rows) for k, v in self.constants.items()}
        try:
            return Ensemble(name, size, spacing, constants)
        except InputError as error:
            raise InputError(f"{self.table.place(rows[0])}: {error}") from None

    # Names in conditions and templates

    def lookup(self, name: str) -> Column:
        """What a name stands for: a column of the table, or else the column with that role."""
        column = self.table.columns.find(name)
        role = next((role for role in ALIASES if fold(role) == fold(name)), None)
        if role == "frame" and self._frame_role:
            return self._frame_cell
        if column is None and role == "d2":
            return lambda row: Cell(str(self._any_square(row)), lambda: self._any_square(row))
        if column is None and role == "ensemble" and self.column(role) is None:
            return lambda row: Cell(self.ensemble_name(row), self._not_a_number)
        if column is None and role is not None:
            column = self.column(role)
        if column is None:
            column = self.table.columns.index(name)
        if self._frame_role == "frame" and column == self.column("frame"):
            return self._frame_cell
        return functools.partial(self._cell, column)

    def _any_square(self, row: int) -> float | Any:
        return self.square(row) if self.is_level(row) else sum(d * d for d in self.frame(row))

    @staticmethod
    def _not_a_number() -> float:
        raise InputError("a frame or an ensemble has no order; compare d2, or use == or `in`")

    def _cell(self, column: int, row: int) -> Cell | None:
        text = self.table.rows[row][column]
        of_levels = column in (self.column("irrep"), self.column("level"))
        if of_levels and is_missing(text) and not self.is_level(row):
            return None

        def same_irrep(other: Any) -> bool:
            if not isinstance(other, str):
                raise InputError(f"an irrep is compared with a name in quotes, not with {other}")
            return fold(self._spelled(text, row)) == fold(self._spelled(other, row))

        same = same_irrep if column == self.column("irrep") and self.is_level(row) else None
        return Cell(text, lambda: self.table.number(row, column).value, same)

    def _frame_cell(self, row: int) -> Cell:
        frame = self.frame(row)

        def same(other: Any) -> bool:
            vector = parse_vector(str(other))
            if vector is None:
                raise InputError(f'compare a frame with "001" or (0, 0, 1), not with {other!r}')
            return vector == frame

        return Cell("".join(map(str, frame)), self._not_a_number, same)

    def fill(self, template: str, row: int, *, key: str | None = None, path: bool = False) -> str:
        """Put a row's cells in place of each `{column}`."""

        def cell(match: re.Match[str]) -> str:
            if match[1] == "key" and key is not None:
                text = key
            else:
                found = self.lookup(match[1])(row)
                text = found.text if found else ""
            if path and (re.search(r"[/\\:~]", text) or not text.strip(".")):
                raise InputError(
                    f"{self.table.place(row)}: {shorten(text)} cannot be part of a file name in "
                    f"{template!r}"
                )
            return text

        return re.sub(r"\{([^{}]*)\}", cell, template)
