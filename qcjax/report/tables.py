"""Tables as CSV and LaTeX, in which a name is only ever text."""

import csv
import io
import re
import unicodedata
from typing import Any

from qcjax.errors import InputError
from qcjax.inference import Estimate, Table
from qcjax.inference.options import unknown
from qcjax.inference.summary import Cell, cell_text

_NUMBER = re.compile(r"([+-]?[0-9]+\.?[0-9]*(?:\((?:[0-9.]+|inf|nan)\))?)(?:e([+-][0-9]+))?")
_FORMULA_STARTS = tuple("=+-@")

GREEK = {
    unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('lambda', 'lamda')}"): name
    for name in re.findall(
        r"\w+",
        "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma "
        "tau upsilon phi chi psi omega",
    )
} | dict(
    zip(
        "ΓΔΘΛΞΠΣΥΦΨΩ",
        re.findall(r"\w+", "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"),
        strict=True,
    )
)
"""Greek letters and their names in TeX."""

_LATEX = str.maketrans(
    {
        **{c: "\\" + c for c in "&%$#_{}"},
        **{c: "{" + c + "}" for c in "[]*-`"},  # no optional arguments, and no ligatures
        **{letter: rf"$\{name}$" for letter, name in GREEK.items()},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "−": "$-$",
    }
)


def latex_text(text: str) -> str:
    """Text that LaTeX prints as it is."""
    return cell_text(text).translate(_LATEX)


def _table(source: Any, title: str | None) -> Table:
    if isinstance(source, Table):
        return source
    if not hasattr(source, "summary"):
        raise InputError(f"expected a result or one of its tables, not a {type(source).__name__}")
    tables = {table.title: table for table in source.summary().tables}
    if title is not None and title not in tables:
        raise InputError(unknown("table", title, tables))
    return tables[title or next(iter(tables))]


def _spreadsheet_cell(cell: Cell) -> Cell:
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, float) else cell
    text = cell_text(cell)
    formula = unicodedata.normalize("NFKC", text).lstrip().startswith(_FORMULA_STARTS)
    number = "(" not in text and _NUMBER.fullmatch(text)
    return "'" + text if formula and not number else text


def to_csv(result: Any, table: str | None = None) -> str:
    """One table of a result as CSV; by default its first, or else the one with this title.

    An estimate becomes two columns with all their digits. Text that a spreadsheet would run as a
    formula gets a leading apostrophe.
    """
    chosen = _table(result, table)
    columns: list[list[Cell]] = []
    for i, name in enumerate(chosen.columns):
        cells = [row[i] for row in chosen.rows]
        if any(isinstance(cell, Estimate) for cell in cells):
            pairs = [(c.value, c.error) if isinstance(c, Estimate) else (c, "") for c in cells]
            error = "error" if name == "value" else f"{name} error"
            columns += [[name, *(p[0] for p in pairs)], [error, *(p[1] for p in pairs)]]
        elif name or any(cell != "" for cell in cells):
            columns.append([name, *cells])
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([map(_spreadsheet_cell, row) for row in zip(*columns, strict=True)])
    return text.getvalue()


def _latex_number(cell: Cell) -> str | None:
    found = _NUMBER.fullmatch(cell_text(cell))
    if found is None:
        return None
    digits = found[1].replace("inf", r"\infty").replace("nan", "?")
    return f"${digits}$" if found[2] is None else rf"${digits}\times10^{{{int(found[2])}}}$"


def to_latex(result: Any, table: str | None = None) -> str:
    """One table of a result as a `tabular` that needs no package; see `to_csv`."""
    chosen = _table(result, table)
    columns, sides = [], ""
    for i, name in enumerate(chosen.columns):
        cells = [row[i] for row in chosen.rows]
        if not name and all(cell == "" for cell in cells):
            continue
        numbers = [_latex_number(cell) for cell in cells]
        sides += "r" if any(numbers) else "l"
        texts = (x or latex_text(cell_text(cell)) for x, cell in zip(numbers, cells, strict=True))
        columns.append([latex_text(name), *texts])
    head, *body = (" & ".join(row) + r" \\" for row in zip(*columns, strict=True))
    rule = r"\hline"
    lines = [rf"\begin{{tabular}}{{{sides}}}", rule, head, rule, *body, rule, r"\end{tabular}"]
    return "\n".join(lines) + "\n"
