"""What a result says, as tables and verdicts, and its form in a terminal and in a notebook."""

from __future__ import annotations

import html
import math
import textwrap
from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """A value and its standard error. It prints as `0.123(45)`."""

    value: float
    error: float

    def __str__(self) -> str:
        value, error = float(self.value), float(self.error)
        if not math.isfinite(value):
            return "undefined"
        if not math.isfinite(error):
            return f"{value:.6g}({error})"
        if error <= 1e-14 * abs(value):  # rounding
            return f"{value:.8g}(0)"
        last = int(f"{error:.1e}".split("e")[1]) - 1  # the place of the error's second digit
        leading = int(f"{max(abs(value), error):e}".split("e")[1])
        if not -5 < leading < 6:
            return f"{Estimate(value / 10.0**leading, error / 10.0**leading)}e{leading:+03d}"
        if last >= 0:
            return f"{round(value)}({round(error)})"
        digits = f"{error:.1f}" if last == -1 else f"{error * 10.0**-last:.0f}"
        return f"{round(value, -last) + 0.0:.{-last}f}({digits})"

    def to_json(self) -> dict[str, float | None]:
        """`{"value": ..., "error": ...}`, with None for a number that is not finite."""
        return {"value": json_number(self.value), "error": json_number(self.error)}


def json_number(x: float) -> float | None:
    """A float that strict JSON can hold, or None."""
    return float(x) if math.isfinite(x) else None


Cell = str | int | float | Estimate


def cell_text(cell: Cell) -> str:
    """A table's cell as one line of plain text."""
    text = f"{cell:.4g}" if isinstance(cell, float) else str(cell)
    return "".join(c if c.isprintable() else " " for c in text)


@dataclass(frozen=True)
class Verdict:
    """One check of a result: its name, whether it passed, and the evidence or the remedy."""

    name: str
    passed: bool
    detail: str = ""


@dataclass(frozen=True, repr=False)
class Table:
    """A titled table whose cells are text, numbers or estimates."""

    title: str
    columns: tuple[str, ...]
    rows: tuple[tuple[Cell, ...], ...]

    def _is_text(self, column: int) -> bool:
        return all(isinstance(row[column], str) for row in self.rows)

    def __str__(self) -> str:
        lines = [[cell_text(cell) for cell in row] for row in (self.columns, *self.rows)]
        for i in range(len(self.columns)):
            width = max(len(line[i]) for line in lines)
            align = str.ljust if self._is_text(i) else str.rjust
            for line in lines:
                line[i] = align(line[i], width)
        return "\n".join([self.title, *(("  " + "  ".join(line)).rstrip() for line in lines)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        sides = ["left" if self._is_text(i) else "right" for i in range(len(self.columns))]

        def line(tag: str, row: tuple[Cell, ...]) -> str:
            cells = (
                f'<{tag} style="text-align:{side}">{html.escape(cell_text(cell))}</{tag}>'
                for side, cell in zip(sides, row, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        body = "".join(line("td", row) for row in self.rows)
        return (
            f"<h4>{html.escape(self.title)}</h4>"
            f"<table><thead>{line('th', self.columns)}</thead><tbody>{body}</tbody></table>"
        )


@dataclass(frozen=True, repr=False)
class Summary:
    """Everything that a result reports, in no particular format.

    `headline` is one line on the quality of the result. `notes` state conventions and settings.
    """

    title: str
    headline: str = ""
    verdicts: tuple[Verdict, ...] = ()
    warnings: tuple[str, ...] = ()
    tables: tuple[Table, ...] = ()
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        def item(mark: str, text: str) -> str:
            return textwrap.fill(
                cell_text(text),
                100,
                initial_indent=f"  {mark}",
                subsequent_indent=" " * (2 + len(mark)),
                break_on_hyphens=False,
            )

        blocks = [f"{self.title}: {self.headline}" if self.headline else self.title]
        if self.verdicts:
            lines = (item("ok      " if v.passed else "FAILED  ", _words(v)) for v in self.verdicts)
            blocks.append("\n".join(["Verdicts", *lines]))
        if self.warnings:
            blocks.append("\n".join(["Warnings", *(item("! ", w) for w in self.warnings)]))
        blocks += [str(table) for table in self.tables if table.rows]
        if self.notes:
            blocks.append("\n".join(["Notes", *(item("- ", note) for note in self.notes)]))
        return "\n\n".join(blocks)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def listing(title: str, items: list[str]) -> str:
            body = "".join(f"<li>{item}</li>" for item in items)
            return f"<h4>{title}</h4><ul>{body}</ul>" if items else ""

        marks = {
            True: '<b style="color:#1a7f37">ok</b> ',
            False: '<b style="color:#cf222e">FAILED</b> ',
        }
        verdicts = [marks[bool(v.passed)] + html.escape(_words(v)) for v in self.verdicts]
        parts = [
            f"<h3>{html.escape(self.title)}</h3><p>{html.escape(self.headline)}</p>",
            listing("Verdicts", verdicts),
            listing("Warnings", [html.escape(w) for w in self.warnings]),
            *(table._repr_html_() for table in self.tables if table.rows),
            listing("Notes", [html.escape(note) for note in self.notes]),
        ]
        return f'<div class="qcjax">{"".join(parts)}</div>'


def _words(verdict: Verdict) -> str:
    return f"{verdict.name}: {verdict.detail}" if verdict.detail else verdict.name


class Summarised:
    """Gives a class with a `summary` method its form in a terminal and in a notebook."""

    def summary(self) -> Summary:
        """The tables and verdicts, for any writer to format."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
