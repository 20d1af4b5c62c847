"""A comparison as a table for people, in LaTeX, and as CSV."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, TextIO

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
    "\n": " ",
    **{symbol: f"\\{symbol}" for symbol in "&%$#_{}"},
}


def readable(comparison: Comparison) -> tuple[list[str], list[list[str]]]:
    """Means over seeds with their standard deviation, each beside the prediction."""

    def cells(group: Group, metric: str) -> list[str]:
        spread = group.deviation(metric)
        measured = cell(group.mean("test", metric)) + ("" if math.isnan(spread) else f" ± {spread:.3f}")
        return [measured, *(cell(group.mean(section, metric)) for section in comparison.expectations)]

    columns = [
        name for metric in ("worst class", "balanced", "macro F1") for name in (metric, *comparison.expectations)
    ]
    return [*comparison.varied, "runs", *columns, "note"], [
        [
            *map(shown, group.settings.values()),
            str(len(group.runs)),
            *(text for metric in OBJECTIVES for text in cells(group, metric)),
            ", ".join(filter(None, [comparison.pick(group), comparison.note(group)])),
        ]
        for group in comparison.groups
    ]


def class_rows(comparison: Comparison, groups: Iterable[Group]) -> tuple[list[str], list[list[Any]]]:
    rows = []
    for group in groups:
        first = group.runs[0].results
        same = Group(group.settings, [run for run in group.runs if run.results.class_names == first.class_names])
        means = [
            values.mean(axis=0).tolist()
            if len(values := same.values(section, "class_error"))
            else [math.nan] * len(first.counts)
            for section in ("test", *comparison.expectations)
        ]
        rows += [
            [*map(shown, group.settings.values()), *row]
            for row in zip(first.class_names, first.counts.tolist(), *means)
        ]
    return [*comparison.varied, "class", "count", "measured", *comparison.expectations], rows


def latex(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(cells: Sequence[Any]) -> str:
        return " & ".join("".join(_LATEX.get(letter, letter) for letter in cell(value)) for value in cells) + r" \\"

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


def inert(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe. Numbers such as -1 are left alone."""
    if isinstance(value, float) and math.isnan(value):
        return ""
    if (
        isinstance(value, str)
        and value.lstrip().startswith(("=", "+", "-", "@"))
        and not re.fullmatch(r"[+-]?[\d.]*(e[+-]?\d+)?", value)
    ):
        return f"'{value}"
    return value


def write_csv(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    csv.writer(file, lineterminator="\n").writerows([inert(value) for value in row] for row in chain([header], rows))
