"""A comparison as a table for people, and in LaTeX."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from tailmargin.errors import OBJECTIVES
from tailmargin.report.comparison import Comparison, shown
from tailmargin.report.groups import Group
from tailmargin.terminal import cell

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    **{symbol: f"\\{symbol}" for symbol in "&%$#_{}"},
}


def readable(comparison: Comparison) -> tuple[list[str], list[list[str]]]:
    """Return the header and rows of the table for people, with one row for each group.

    It gives means over seeds with their standard deviation, each beside the prediction.
    """
    header = [*comparison.varied, "runs"]
    for name in ("worst class", "balanced", "macro F1"):
        header += [name, *comparison.expectations]
    header.append("note")
    rows = []
    for group in comparison.groups:
        row = [*map(shown, group.settings.values()), str(len(group.runs))]
        for metric in OBJECTIVES:
            measured = cell(group.mean("test", metric))
            deviation = group.deviation(metric)
            if not math.isnan(deviation):
                measured += f" ± {deviation:.3f}"
            row.append(measured)
            row += [cell(group.mean(section, metric)) for section in comparison.expectations]
        notes = [comparison.pick(group), comparison.note(group)]
        row.append(", ".join(note for note in notes if note))
        rows.append(row)
    return header, rows


def class_rows(comparison: Comparison, groups: Iterable[Group]) -> tuple[list[str], list[list[Any]]]:
    """Return the header and rows of a table of mean class errors, with one row for each class of each of `groups`.

    A group's means are over the runs that have the same classes as its first.
    """
    rows = []
    for group in groups:
        first = group.runs[0].results
        comparable = Group(group.settings, [run for run in group.runs if run.results.class_names == first.class_names])
        means = []
        for section in ("test", *comparison.expectations):
            errors = comparable.values(section, "class_error")
            means.append(errors.mean(axis=0).tolist() if len(errors) else [math.nan] * len(first.counts))
        settings = [shown(value) for value in group.settings.values()]
        rows += [[*settings, *row] for row in zip(first.class_names, first.counts.tolist(), *means)]
    return [*comparison.varied, "class", "count", "measured", *comparison.expectations], rows


def latex(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Return the table as a LaTeX `tabular` with booktabs rules."""

    def escaped(value: Any) -> str:
        return "".join(_LATEX.get(letter, letter) for letter in cell(value))

    def line(cells: Sequence[Any]) -> str:
        return " & ".join(map(escaped, cells)) + r" \\"

    return "\n".join(
        [
            r"% Needs \usepackage{booktabs}.",
            rf"\begin{{tabular}}{{{'l' * len(header)}}}",
            r"\toprule",
            line(header),
            r"\midrule",
            *map(line, rows),
            r"\bottomrule",
            r"\end{tabular}",
            "",
        ]
    )
