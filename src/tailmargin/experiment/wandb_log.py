"""One wandb run for each job, and one more that sums up a sweep."""

import netrc
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlparse

import wandb

from tailmargin.checks import choice
from tailmargin.exceptions import InputError
from tailmargin.experiment.config import Config
from tailmargin.experiment.loggers import RunLog
from tailmargin.experiment.processes import environment
from tailmargin.experiment.summary import class_table, labels
from tailmargin.files import strict
from tailmargin.report.runs import flatten

if TYPE_CHECKING:
    from tailmargin.report.comparison import Comparison


def wandb_mode(settings: Config) -> str:
    """Online only for someone who is logged in, so that a run never stops to ask for a key."""
    server = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    logged_in = bool(os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"))
    with suppress(OSError, netrc.NetrcParseError):
        logged_in = logged_in or server in netrc.netrc(os.environ.get("NETRC")).hosts
    mode = settings["mode"] or os.environ.get("WANDB_MODE") or ("online" if logged_in else "offline")
    if choice("logger.mode", mode, ("online", "offline", "disabled")) == "online" and not logged_in:
        raise InputError(
            "wandb is set to run online, but you are not logged in. Run `wandb login`, or set logger.mode=offline."
        )
    return mode


def _start(settings: Config, folder: Path, group: str | None, **details: Any) -> Any:
    mode: Any = wandb_mode(settings)
    online = mode == "online"
    tags = settings["tags"] if isinstance(settings["tags"], list) else filter(None, [settings["tags"]])
    # Offline means no network at all: wandb's system monitor and error reports would both use it.
    quiet: dict[str, Any] = {} if online else {"x_disable_stats": True}
    with environment(**({} if online else {"WANDB_ERROR_REPORTING": "false"})):
        try:
            return wandb.init(
                project=settings["project"] or os.environ.get("WANDB_PROJECT") or "tailmargin",
                entity=settings["entity"],
                group=str(settings["group"] or group or "") or None,
                tags=list(map(str, tags)),
                dir=folder,
                mode=mode,
                resume="allow" if online else None,
                reinit="create_new",
                **details,
                settings=wandb.Settings(silent=not online, console="off", **quiet),
            )
        except wandb.Error as error:
            raise InputError(f"wandb could not start ({error}). Set logger.mode=offline or logger=csv.") from None


@contextmanager
def _staged_in(folder: Path) -> Iterator[None]:
    """Tables wait in a staging folder until they are synced. Kept with the run, they can be synced from any node."""
    with environment(WANDB_DATA_DIR=os.environ.get("WANDB_DATA_DIR") or str(folder / "wandb" / "staging")):
        yield


class WandbLog(RunLog):
    def __init__(self, config: Config, folder: Path, name: str, group: str | None, run_id: str) -> None:
        self.folder = folder
        self.run = _start(
            config["logger"],
            folder,
            group,
            name=name[:250],
            id=run_id,
            job_type="train",
            config=flatten(strict(config)),
        )
        # A resumed run repeats the steps since its checkpoint, which wandb's own counter would drop.
        self.run.define_metric("*", step_metric="step")

    def log(self, metrics: dict[str, float], step: int) -> None:
        self.run.log({**metrics, "step": step})
        self.run.summary.update(metrics)

    def summarise(self, results: dict[str, Any]) -> None:
        header, rows = class_table(strict(results))
        names = results["class_names"]
        shares = [
            [names[y], names[k], share]
            for y, row in enumerate(results["confusion"])
            for k, share in enumerate(row)
            if share > 0 or (len(names) <= 30 and share == 0)
        ]
        theory = results["theory"] or {}
        lines = {label: strict(results[name]["class_error"]) for name, label in labels(results).items()}
        lines |= {
            f"90% interval, {side}": list(ends) for side, ends in zip(("low", "high"), zip(*theory.get("interval", [])))
        }
        self.run.summary.update({"theory/source": theory.get("source")})
        fields = ["Actual", "Predicted", "nPredictions"]
        charts = {
            "classes": wandb.Table(columns=list[Any](header), data=rows),
            "confusion_matrix": wandb.plot_table(
                "wandb/confusion_matrix/v1",
                wandb.Table(columns=list[Any](fields), data=shares),
                dict(zip(fields, fields)),
                {"title": "Share of each test class"},
            ),
            "class_errors": wandb.plot.line_series(
                list(range(len(rows))),
                list(lines.values()),
                list(lines),
                title="Class error, predicted over measured",
                xname="class",
            ),
        }
        if curves := results.get("tau_curve"):
            curves = curves | {
                f"{rule}, {labels(results)['theory']}": curve for rule, curve in theory.get("tau_curve", {}).items()
            }
            errors = [[point["worst_class_error"] for point in curve] for curve in curves.values()]
            charts["tau_curve"] = wandb.plot.line_series(
                [point["tau"] for point in curves["theory"]],
                errors,
                list(curves),
                title="Worst-class test error",
                xname="tau",
            )
        with _staged_in(self.folder):
            self.run.log(charts)

    def finish(self, state: str) -> None:
        if state == "interrupted":
            self.run.mark_preempting()
        self.run.finish(exit_code=int(state != "finished"))


def log_sweep(settings: Config, folder: Path, group: str, comparison: "Comparison", pictures: list[Path]) -> None:
    """Errors against the swept value, measured and predicted."""
    run = _start(
        settings, folder, group, name=f"summary of {group}", job_type="summary", config={"varied": comparison.varied}
    )
    header, rows = comparison.table()
    settings_count = len(comparison.varied)
    charts: dict[str, Any] = {
        "sweep/table": wandb.Table(
            columns=list[Any](header),
            data=strict([[*map(str, row[:settings_count]), *row[settings_count:]] for row in rows]),
        ),
        **{f"sweep/{picture.stem}_picture": wandb.Image(str(picture)) for picture in pictures},
    }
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
    run.finish()
