"""`tailmargin report`: everything a folder of runs has to show."""

from pathlib import Path
from typing import Any

from tailmargin.exceptions import InputError
from tailmargin.files import atomic
from tailmargin.report.comparison import Comparison
from tailmargin.report.curves import curves_plot
from tailmargin.report.page import page
from tailmargin.report.plots import classes_plot, errors_plot
from tailmargin.report.runs import find_runs
from tailmargin.report.style import save
from tailmargin.report.tables import class_rows, latex, readable, write_csv
from tailmargin.terminal import print_table

_MOST_ROWS = 40
_Table = tuple[list[str], list[list[Any]]]  # a header and rows


def write_report(root: Path) -> tuple[Comparison, list[Path]]:
    """Print a table, and write `report.html` in `root` with the tables and plots in `root/report`.

    Return the comparison of the runs, and the paths of the plots' PNG files.
    """
    runs, problems = find_runs(root)
    for folder, reason in problems.items():
        print(f"Left out {folder}: {reason}")
    if not runs:
        raise InputError(f"There is no finished run under {root}. Give a folder that holds results.json files.")
    comparison = Comparison(runs)
    out = root / "report"
    out.mkdir(exist_ok=True)
    header, rows = readable(comparison)
    classes = class_rows(comparison, comparison.groups)
    _write_tables(out, "summary", csv_table=comparison.table(), latex_table=(header, rows))
    _write_tables(out, "classes", csv_table=classes, latex_table=classes)
    figures = {
        "errors": errors_plot(comparison),
        "classes": classes_plot(comparison),
        "curves": curves_plot(comparison),
    }
    pictures = [save(figure, out / name) for name, figure in figures.items() if figure is not None]
    with atomic(root / "report.html") as partial:
        partial.write_text(page(f"tailmargin: {root.resolve().name}", comparison, problems, pictures), encoding="utf-8")
    print_table(header, rows[:_MOST_ROWS], left=range(len(comparison.varied)))
    if len(rows) > _MOST_ROWS:
        print(f"... and {len(rows) - _MOST_ROWS} more rows in the report.")
    for remark in comparison.remarks()[-_MOST_ROWS:]:
        print(remark)
    print(f"Report: {root / 'report.html'}")
    return comparison, pictures


def _write_tables(out: Path, name: str, csv_table: _Table, latex_table: _Table) -> None:
    with (out / f"{name}.csv").open("w", encoding="utf-8", newline="") as file:
        write_csv(file, *csv_table)
    (out / f"{name}.tex").write_text(latex(*latex_table), encoding="utf-8")
