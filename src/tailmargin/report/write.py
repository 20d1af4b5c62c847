"""`tailmargin report`: everything a folder of runs has to show."""

from pathlib import Path
from typing import Any

from tailmargin.csv_text import write_csv
from tailmargin.exceptions import InputError
from tailmargin.output import Output
from tailmargin.report.comparison import Comparison
from tailmargin.report.curves import curves_plot
from tailmargin.report.page import page
from tailmargin.report.plots import classes_plot, errors_plot
from tailmargin.report.runs import find_runs
from tailmargin.report.style import picture_files, save
from tailmargin.report.tables import class_rows, latex, readable
from tailmargin.runs.folder import set_aside
from tailmargin.terminal import print_table, say, show

_MOST_ROWS = 40
_TITLE = "tailmargin: "
_PLOTS = {"errors": errors_plot, "classes": classes_plot, "curves": curves_plot}
_TABLES = ("summary", "classes")
_Table = tuple[list[str], list[list[Any]]]  # a header and rows


def write_report(root: Path, force: bool = False, ends_sweep: bool = False) -> tuple[Comparison, list[Path]]:
    """Print a table, and write `report.html` in `root` with the tables and plots in `root/report`.

    Return the comparison of the runs, and the paths of the plots' PNG files. Other files in their places are refused
    without `force`. A report that `ends_sweep` has nobody to ask, and sets them aside.
    """
    runs, left_out = find_runs(root)
    for run in left_out:
        show(f"Left out {run}")
    if not runs:
        raise InputError(f"There is no finished run under {root}. Give a folder that holds results.json files.")
    comparison = Comparison(runs)
    html = root / "report.html"
    out = root / "report"
    output = Output("report", force)
    _make_room(html, out, output, ends_sweep)

    header, rows = readable(comparison)
    classes = class_rows(comparison, comparison.groups)
    _write_tables(out / "summary", output, csv_table=comparison.table(), latex_table=(header, rows))
    _write_tables(out / "classes", output, csv_table=classes, latex_table=classes)
    figures = {name: plot(comparison) for name, plot in _PLOTS.items()}
    pictures = [save(figure, out / name, output) for name, figure in figures.items() if figure is not None]
    with output.open(html, "utf-8") as file:
        file.write(page(_TITLE + root.resolve().name, comparison, left_out, pictures))
    print_table(header, rows[:_MOST_ROWS], left=range(len(comparison.varied)))
    if len(rows) > _MOST_ROWS:
        show(f"... and {len(rows) - _MOST_ROWS} more rows in the report.")
    for remark in comparison.remarks()[-_MOST_ROWS:]:
        show(remark)
    show(f"Report: {html}")
    return comparison, pictures


def _make_room(html: Path, out: Path, output: Output, ends_sweep: bool) -> None:
    """Refuse or set aside the files that the report would destroy.

    Of a report that came from another machine, it is not known whether it was edited. So that is set aside too.
    """
    paths = [html, *(out / f"{name}.{kind}" for name in _TABLES for kind in ("csv", "tex"))]
    paths += [path for name in _PLOTS for path in picture_files(out / name)]
    in_the_way = [] if output.force else list(filter(output.would_destroy, paths))
    is_from_elsewhere = len(in_the_way) > 1 and html in in_the_way and f"<title>{_TITLE}".encode() in html.read_bytes()
    if in_the_way and (ends_sweep or is_from_elsewhere):
        say(f"Files that were in the report's way are now in {set_aside(in_the_way, out)}.")
    output.check(*paths)


def _write_tables(stem: Path, output: Output, csv_table: _Table, latex_table: _Table) -> None:
    with output.open(stem.with_suffix(".csv"), "utf-8") as file:
        write_csv(file, *csv_table)
    with output.open(stem.with_suffix(".tex"), "utf-8") as file:
        file.write(latex(*latex_table))
