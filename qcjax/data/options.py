"""The types of the options of `read_table`, which arrive straight from config files."""

import numbers
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any

from qcjax.errors import InputError

_Test = Callable[[Any], bool]


def _text(x: Any) -> bool:
    return isinstance(x, str) and bool(x)


def _text_or_false(x: Any) -> bool:
    return x is False or _text(x)


def _number(x: Any) -> bool:
    real = isinstance(x, numbers.Real) and not isinstance(x, bool)
    return real and abs(x) <= sys.float_info.max


def _list_of(test: _Test) -> _Test:
    return lambda x: isinstance(x, list | tuple) and all(map(test, x))


def _map_to(test: _Test) -> _Test:
    return lambda x: isinstance(x, Mapping) and all(_text(k) and test(v) for k, v in x.items())


def _one_of(*choices: Any) -> tuple[_Test, str]:
    def test(x: Any) -> bool:
        return any(type(x) is type(choice) and x == choice for choice in choices)

    return test, " or ".join(repr(choice).lower() for choice in choices)


def _quantity(x: Any) -> bool:
    return _number(x) or _text(x) or _map_to(_number)(x)


def _path(x: Any) -> bool:
    return isinstance(x, str | os.PathLike)


_OPTIONS: dict[str, tuple[_Test, str]] = {
    "file": (lambda x: _path(x) or hasattr(x, "keys"), "a file's name or a dictionary of columns"),
    "folder": (_path, "a folder's name"),
    **dict.fromkeys(("value", "error", "key", "over"), (_text_or_false, "a name, or false")),
    **dict.fromkeys(("hadron", "ensemble", "anisotropy", "encoding"), (_text, "a name")),
    **dict.fromkeys(("L_over_a", "a_fm"), (_quantity, "a number, a column or numbers by ensemble")),
    **dict.fromkeys(("svd_cut", "shrinkage"), (_number, "a number from 0 to 1")),
    "columns": (_map_to(_text_or_false), 'a table of column names, such as {level = "state"}'),
    "where": (lambda x: isinstance(x, str), 'a condition in quotes, such as "level < 2"'),
    "constants": (
        lambda x: _list_of(_text)(x) or _map_to(_quantity)(x),
        'a list of columns, or a table such as {am = "pion_mass", xi = 3.5}',
    ),
    "masses": (_map_to(_text), 'a table of keys or columns by hadron, such as {pion = "pion 0"}'),
    "energy": _one_of("lab", "cm", "shift"),
    "resampling": _one_of("jackknife", "bootstrap"),
    "full_sample": _one_of(True, False),
    "first_level": _one_of(0, 1),
    "frame_format": _one_of("digits", "d2"),
    "decimal": _one_of(".", ","),
    "rename_frames": (
        _map_to(lambda d: _list_of(lambda n: isinstance(n, int))(d) and len(d) == 3),
        'a table of frames, such as {"9" = [0, 0, 3]}',
    ),
    "rename_irreps": (_map_to(_text), 'a table of names, such as {"A2-" = "A1"}'),
    "swap_b1_b2": (
        lambda x: isinstance(x, bool) or _list_of(lambda shape: shape in ("00n", "0nn"))(x),
        'true, false, or a list of "00n" and "0nn"',
    ),
    "header": (_list_of(_text), "a list of column names"),
}


def check_options(options: Mapping[str, Any]) -> None:
    """Refuse an option of the wrong type."""
    for name, (test, expected) in _OPTIONS.items():
        given = options[name]
        if (given is not None or name == "file") and not test(given):
            raise InputError(f"`{name}` must be {expected}, not {given!r:.80}")
