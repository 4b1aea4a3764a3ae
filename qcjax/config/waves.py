"""The table `[waves]`: a partial wave's form, with an expression for each of its arguments."""

from collections.abc import Callable
from typing import Any

import jax

import qcjax.amplitude
from qcjax.config.document import Section
from qcjax.config.expression import Expression
from qcjax.config.scope import Lookup, Scope
from qcjax.data.notation import shorten

LETTERS = "SPDFGHI"
MAX_TERMS = 50

# For each class, its arguments: how deep each nests in lists, and an example if it is required.
FORMS: dict[str, dict[str, tuple[int, str | None]]] = {
    "EffectiveRange": {"a0": (0, '"a0"'), "r0": (0, None), "higher": (1, None)},
    "Polynomial": {"coefficients": (1, '["c0", "c1"]')},
    "BreitWigner": {"mass": (0, '"m_R"'), "coupling": (0, '"g"')},
    "AdlerZero": {"coefficients": (1, '["b0", "b1"]'), "zero": (0, None)},
    "Custom": {"expression": (0, '"-1/a0 + r0 * p2/2"'), "denominator": (0, None)},
}
KINEMATICS = ("p2", "E", "s")
"""The further names in a custom wave."""

Builder = Callable[[Lookup], Any]


def angular_momentum(word: Any) -> int | None:
    """l from a letter such as "P", or from its number."""
    text = str(word).upper()
    known = [*LETTERS, *map(str, range(len(LETTERS)))]
    return known.index(text) % len(LETTERS) if text in known else None


def read_waves(root: Section, scope: Scope) -> dict[int, list[Builder]]:
    """For each l, the functions that build its waves: several if channels do not couple."""
    table, waves = root.table("waves"), {}
    for name in table:
        l = angular_momentum(name)
        if l is None:
            raise table.error(
                f"unknown wave {shorten(name)}; name it as in [waves.S], with one of "
                f"{', '.join(LETTERS)}, or by l from 0 to {len(LETTERS) - 1}"
            )
        if l in waves:
            raise table.error(f"the wave with l = {l} is given twice")
        waves[l] = [_wave(entry, scope) for entry in table.tables(name)]
    return waves


def _wave(entry: Section, scope: Scope) -> Builder:
    entry.only(["form"], others=True).require("form", f'"EffectiveRange" ({", ".join(FORMS)})')
    form = entry.choice("form", FORMS)
    entry.only(["form", *FORMS[form]])
    extra = KINEMATICS if form == "Custom" else ()
    arguments = {}
    for key, (depth, example) in FORMS[form].items():
        if example:
            entry.require(key, example)
        if key in entry:
            arguments[key] = _nested(entry, key, entry.entries[key], depth, scope, extra)
    if form == "Custom":
        with entry.blame():
            for word in KINEMATICS:
                scope.reserve(word, "has a fixed meaning in a custom wave")
        return _custom(list(arguments.values()))

    def build(value_of: Lookup) -> Any:
        values = jax.tree.map(lambda expression: expression(value_of), arguments)
        with entry.blame():
            return getattr(qcjax.amplitude, form)(**values)

    return build


def _nested(
    entry: Section, key: str, given: Any, depth: int, scope: Scope, extra: tuple[str, ...]
) -> Any:
    if depth == 0:
        with entry.blame(key):
            return scope.parse(given, extra)
    if not isinstance(given, list) or len(given) > MAX_TERMS:
        raise entry.error(f"expected a list of up to {MAX_TERMS}, not {given!r:.60}", key)
    return [_nested(entry, key, each, depth - 1, scope, extra) for each in given]


def _custom(parts: list[Expression]) -> Builder:
    names = list({name: 0 for part in parts for name in part.names if name not in KINEMATICS})

    def function(energy: Any, p2: Any, *others: Any) -> Any:
        values = dict(zip(names, others, strict=True)) | {"E": energy, "s": energy**2, "p2": p2}
        results = tuple(part(values.__getitem__) for part in parts)
        return results if len(results) == 2 else results[0]

    return lambda value_of: qcjax.amplitude.CustomWave(function, [value_of(n) for n in names])
