"""One wandb run for each job, and one more that sums up a sweep."""

import math
import os
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import wandb
from wandb.sdk.mailbox import MailboxClosedError

from tailmargin.errors import OBJECTIVES
from tailmargin.files import strict
from tailmargin.process import environment
from tailmargin.report.summary import class_table, labels
from tailmargin.runs.results import MANY_CLASSES, Results
from tailmargin.tracking.log import Destination, RunIdentity, RunLog
from tailmargin.tracking.wandb_run import finish, start

if TYPE_CHECKING:
    from tailmargin.report.comparison import Comparison


@contextmanager
def _staged_in(folder: Path) -> Iterator[None]:
    """Make wandb stage the block's tables under `folder`, unless the user has set WANDB_DATA_DIR.

    Tables wait in a staging folder until they are synced. Kept with the run, they can be synced from any node.
    """
    with environment(WANDB_DATA_DIR=os.environ.get("WANDB_DATA_DIR") or str(folder / "wandb" / "staging")):
        yield


class WandbLog(RunLog):
    """A log that sends a job's metrics, tables and charts to a wandb run."""

    def __init__(self, to: Destination, run: RunIdentity) -> None:
        self.folder = run.folder
        self.has_lost_service = False
        details = {"name": run.name[:250], "id": run.id, "config": run.shown}
        self.run = start(to, run.folder, run.sweep, run.tags, run.resumed, job_type="train", **details)
        # A resumed run repeats the steps since its checkpoint, which wandb's own counter would drop.
        self.run.define_metric("*", step_metric="step")

    def log(self, metrics: dict[str, float], step: int) -> None:
        with self._outliving_the_service():
            self.run.log({**metrics, "step": step})
            self.run.summary.update(metrics)

    @contextmanager
    def _outliving_the_service(self) -> Iterator[None]:
        """Let the run go on if wandb's own process has died, as it does of a SIGTERM to all of a job's."""
        try:
            yield
        except (OSError, MailboxClosedError):
            if not self.has_lost_service:
                warnings.warn("wandb's service has stopped, so it logs no more of this run.", stacklevel=1)
            self.has_lost_service = True

    def summarise(self, results: Results) -> None:
        header, rows = class_table(results)
        charts = {
            "classes": wandb.Table(columns=list[Any](header), data=strict(rows)),
            "confusion_matrix": _confusion_chart(results),
            "class_errors": _class_chart(results),
        }
        if results.tau_curve:
            charts["tau_curve"] = _tau_chart(results)
        if results.curve:
            charts |= {f"curve/{metric}": _curve_chart(results, metric) for metric in OBJECTIVES}
        self.run.summary.update(results.metrics())
        self.run.summary.update({"theory/source": results.theory.source} if results.theory else {})
        with _staged_in(self.folder):
            self.run.log(charts)

    def finish(self, state: str) -> None:
        with self._outliving_the_service():
            if state == "interrupted":
                self.run.mark_preempting()
            finish(self.run, self.folder, exit_code=0 if state == "finished" else 1)
        if self.has_lost_service:
            with suppress(OSError):
                wandb.teardown()  # or it would try at exit, and the next job would get no new service


def _confusion_chart(results: Results) -> Any:
    """Return the chart of the test confusion matrix.

    Above 30 classes it omits the empty cells, and above `MANY_CLASSES` it keeps only the most frequent mistakes.
    """
    names = results.class_names
    keep_zeros = len(names) <= 30
    cells: list[list[Any]] = [
        [names[actual], names[predicted], share]
        for actual, row in enumerate(results.confusion.tolist())
        for predicted, share in enumerate(row)
        if share > 0 or (keep_zeros and share == 0)
    ]
    if len(names) > MANY_CLASSES:
        mistakes = [[actual, predicted, share] for actual, predicted, share in cells if actual != predicted]
        cells = sorted(mistakes, key=lambda cell: -cell[2])[:MANY_CLASSES]
    columns = ["Actual", "Predicted", "nPredictions"]
    table = wandb.Table(columns=list[Any](columns), data=cells)
    title = {"title": "Share of each test class"}
    return wandb.plot_table("wandb/confusion_matrix/v1", table, {column: column for column in columns}, title)


def _class_chart(results: Results) -> Any:
    """Return the chart of each class's error, measured and predicted."""
    lines = {label: results.sections()[name].class_error for name, label in labels(results).items()}
    if results.theory and results.theory.interval is not None:
        low, high = results.theory.interval.T
        lines["90% interval, low"] = low
        lines["90% interval, high"] = high
    x = list(range(len(results.counts)))
    title = "Class error, predicted over measured"
    return wandb.plot.line_series(x, strict(list(lines.values())), list(lines), title=title, xname="class")


def _tau_chart(results: Results) -> Any:
    """Return the chart of the worst-class error against tau, measured and predicted, for each rule of offsets."""
    predicted = results.theory.details["tau_curve"] if results.theory else {}
    curves = dict(results.tau_curve or {})
    for rule, curve in predicted.items():
        curves[f"{rule}, {labels(results)['theory']}"] = curve
    errors = [[point["worst_class_error"] for point in curve] for curve in curves.values()]
    taus = [point["tau"] for point in curves["theory"]]
    return wandb.plot.line_series(taus, errors, list(curves), title="Worst-class test error", xname="tau")


def _curve_chart(results: Results, metric: str) -> Any:
    """Return the chart of a metric's training curve, predicted over measured, with the limit and the kept step.

    wandb's line charts have no logarithmic axis, so the step's logarithm is drawn.
    """
    lines = {
        "measured": results.along_curve("test", metric),
        "predicted": results.along_curve(results.curve_prediction, metric),
    }
    steps = lines["measured"][0]
    if results.limit is not None:
        lines["predicted limit"] = [steps[0], steps[-1]], [getattr(results.limit, metric)] * 2
    if results.paper is not None:
        lines["the paper's limit"] = [steps[0], steps[-1]], [getattr(results.paper, metric)] * 2
    values = [value for _, ys in lines.values() for value in ys]
    lines["kept step"] = [results.kept_step] * 2, [min(values), max(values)]
    lines = {name: line for name, line in lines.items() if line[0]}
    xs = [[math.log10(max(step, 1)) for step in line_steps] for line_steps, _ in lines.values()]
    return wandb.plot.line_series(xs, [ys for _, ys in lines.values()], list(lines), title=metric, xname="log10 step")


def log_sweep(to: Destination, folder: Path, group: str, comparison: "Comparison", pictures: list[Path]) -> None:
    """Log a sweep's table, its pictures, and its measured and predicted errors against the swept value, as one run."""
    details = {"name": f"summary of {group}", "id": uuid.uuid4().hex[:12], "config": {"varied": comparison.varied}}
    run = start(to, folder, group, tags=[], resumed=False, job_type="summary", **details)
    header, rows = comparison.table()
    settings_count = len(comparison.varied)
    rows = [[*map(str, row[:settings_count]), *row[settings_count:]] for row in rows]
    charts: dict[str, Any] = {"sweep/table": wandb.Table(columns=list[Any](header), data=strict(rows))}
    for picture in pictures:
        charts[f"sweep/{picture.stem}_picture"] = wandb.Image(str(picture))
    for metric, lines in comparison.lines().items():
        charts[f"sweep/{metric}"] = wandb.plot.line_series(
            [x for x, _ in lines.values()],
            [y for _, y in lines.values()],
            list(lines),
            title=metric,
            xname=comparison.axis or "run",
        )
    with _staged_in(folder):
        run.log(charts)
    finish(run, folder, exit_code=0)
