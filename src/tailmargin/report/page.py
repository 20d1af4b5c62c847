"""A report as one HTML file that loads nothing else."""

import base64
import math
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from statistics import fmean
from typing import Any

from tailmargin.report.comparison import Comparison, shown
from tailmargin.report.groups import Group
from tailmargin.report.runs import LeftOut
from tailmargin.report.tables import class_rows, readable
from tailmargin.terminal import cell

_MOST_DETAILS = 50  # groups of runs that get a table of their classes
_MOST_CLASSES = 30  # rows in such a table
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #222; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; display: block; overflow-x: auto }
th, td { padding: .2rem .7rem; text-align: left; border-bottom: 1px solid #ddd }
th { border-bottom: 2px solid #444 }
img { max-width: 100%; display: block; margin: 1rem 0 }
summary { cursor: pointer }
"""


def _table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def line(tag: str, cells: Sequence[Any]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell(value))}</{tag}>" for value in cells) + "</tr>\n"

    return f"<table>{line('th', header)}{''.join(line('td', row) for row in rows)}</table>"


def _image(picture: Path) -> str:
    """Return an `img` element that embeds the PNG file `picture`."""
    data = base64.b64encode(picture.read_bytes()).decode()
    return f'<img alt="{picture.stem}" src="data:image/png;base64,{data}">'


def _details(title: str, body: str) -> str:
    return f"<details><summary>{escape(title)}</summary>{body}</details>"


def _classes(group: Group, header: list[str], rows: list[list[Any]]) -> str:
    """Return the HTML table of a group's classes, whose `rows` start with the name, the count and the measured error.

    With many classes, return the mean errors by class size and a table of the worst classes instead.
    """
    if len(rows) <= _MOST_CLASSES:
        return _table(header, rows)
    means = []
    for key in group.runs[0].results.test.details:
        if key.endswith("_shot_error"):
            errors = [section.details[key] for section in group.sections("test") if key in section.details]
            means.append([key.replace("_", " "), fmean(errors)])

    def worst_first(row: list[Any]) -> float:
        error = row[2]
        return math.inf if math.isnan(error) else -error

    worst = sorted(rows, key=worst_first)[:_MOST_CLASSES]
    note = f"<p>The {_MOST_CLASSES} worst of {len(rows):,} classes; classes.csv has them all.</p>"
    return _table(["classes", "measured"], means) + note + _table(header, worst)


def page(title: str, comparison: Comparison, left_out: list[LeftOut], pictures: list[Path]) -> str:
    """Return the report's HTML, which also names the runs that were `left_out`.

    Each of the `pictures` goes in the section that its file is named after: errors, curves or classes.
    """
    parts = [
        f"<h1>{escape(title)}</h1>",
        f"<p>{len(comparison.runs)} runs, varying {escape(', '.join(comparison.varied) or 'nothing but the seed')}. "
        "Test errors are means over seeds ± one standard deviation, each beside the theory's prediction.</p>",
    ]
    images = {picture.stem: _image(picture) for picture in pictures}
    parts.append(images["errors"])
    parts.append(_table(*readable(comparison)))
    parts += [f"<p>{escape(remark)}</p>" for remark in comparison.remarks()]
    if left_out:
        parts += ["<h2>Runs left out</h2>", _table(["folder", "reason"], [(run.name, run.reason) for run in left_out])]
    if any(run.error for run in left_out):
        parts.append("<p>A failed run's error is in its run.json.</p>")
    if "curves" in images:
        parts += ["<h2>Training curves</h2>", images["curves"]]
    parts += ["<h2>Classes</h2>", images.get("classes", "")]
    settings_count = len(comparison.varied)
    for group in comparison.groups[:_MOST_DETAILS]:
        header, rows = class_rows(comparison, [group])
        # The label already gives the settings, so their columns are dropped.
        header = header[settings_count:]
        rows = [row[settings_count:] for row in rows]
        parts.append(_details(comparison.label(group), _classes(group, header, rows)))
    if len(comparison.groups) > _MOST_DETAILS:
        parts.append("<p>The other settings are in classes.csv.</p>")
    common = [
        (key, shown(value))
        for key, value in comparison.runs[0].settings.items()
        if not key.endswith(".name") and all(run.settings.get(key) == value for run in comparison.runs)
    ]
    parts += ["<h2>Config</h2>", _details("Settings that all runs share", _table(["key", "value"], common))]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title><style>{_STYLE}</style></head>\n<body>\n'
        + "\n".join(parts)
        + "\n</body></html>\n"
    )
