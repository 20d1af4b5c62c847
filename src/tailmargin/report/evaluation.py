"""A model's measured errors on labelled data, beside those that it expected."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.decisions.requirement import Requirement
from tailmargin.errors import Errors
from tailmargin.held_out.errors import wilson_interval
from tailmargin.report.ranking import Rankings
from tailmargin.report.tally import Overlap
from tailmargin.runs.results import Section
from tailmargin.spelling import quoted
from tailmargin.terminal import interval_cell, print_table, show

_MOST_CLASSES = 30
_MOST_CONFUSIONS = 10


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`tally[y, k]` counts the examples of class `y` that were labelled `k`. `expected` are the model's own errors.

    `of_strangers` (c,) counts the labels that went to classes that the model lacks, and `rankings` has all their
    probabilities. None holds the training rows of an `overlap`, if the model `knows_training_rows`. Of all the
    examples, `unknown` counts those of each class that the model lacks, and `unlabelled` those that had no label.
    """

    class_names: list[str]
    tally: Array
    of_strangers: Array
    rankings: Rankings
    requirement: Requirement
    expected: Errors | Section | None
    unknown: dict[str, int]
    unlabelled: int
    overlap: Overlap | None
    knows_training_rows: bool

    @cached_property
    def counts(self) -> Array:
        """How many examples of each class (c,) were tested."""
        return self.tally.sum(axis=1)

    @property
    def strangers(self) -> int:
        return int(self.of_strangers.sum())

    @property
    def total(self) -> int:
        """How many examples the accuracy is of."""
        return int(self.counts.sum()) + self.strangers

    @cached_property
    def measured(self) -> dict[str, Any]:
        """The measured errors, with each class's 90% interval. Both are NaN for a class that was not tested."""
        with np.errstate(invalid="ignore"):
            errors = Errors(self.tally / self.counts[:, None], self.counts)
            precision = np.diag(self.tally) / (self.tally.sum(axis=0) + self.of_strangers)
        is_tested = self.counts.any()
        return {
            "class_error": errors.class_error,
            "interval": wilson_interval(errors.class_error, np.maximum(self.counts, 1)),
            "worst_class_error": errors.worst_class_error if is_tested else np.nan,
            "balanced_error": errors.balanced_error if is_tested else np.nan,
            "accuracy": float(np.trace(self.tally) / self.total) if self.total else np.nan,
            "precision": precision,
            **self.rankings.areas(),
            **({} if self.requirement.costs is None else {"cost": self._mean_cost(self.requirement.costs)}),
        }

    def _mean_cost(self, costs: Array) -> float:
        mistakes = self.counts - np.diag(self.tally)
        return float((costs @ mistakes + self.strangers) / self.total) if self.total else np.nan

    def confusions(self) -> list[dict[str, Any]]:
        """Return the commonest mistakes, each with its count and its share of the true class."""
        mistakes = self.tally - np.diag(np.diag(self.tally))
        true, predicted = np.nonzero(mistakes)
        commonest = np.argsort(-mistakes[true, predicted], kind="stable")[:_MOST_CONFUSIONS]
        return [
            {
                "class": self.class_names[y],
                "predicted": self.class_names[k],
                "count": int(mistakes[y, k]),
                "share": float(mistakes[y, k] / self.counts[y]),
            }
            for y, k in zip(true[commonest], predicted[commonest])
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": 1,
            "class_names": self.class_names,
            "counts": self.counts,
            "measured": self.measured,
            "expected": None if self.expected is None else self.expected.to_dict(),
            "confusions": self.confusions(),
            "unknown_classes": self.unknown,
            "unlabelled": self.unlabelled,
            "training_rows": asdict(self.overlap or Overlap(0, 0, np.nan)) if self.knows_training_rows else None,
        }

    def print(self) -> None:
        if self.overlap is not None:
            show(self._describe_overlap(self.overlap))
        if not self.total:
            return
        self._print_errors()
        show(f"Accuracy is {self.measured['accuracy']:.3f} on {self.total:,} examples.")
        if self.strangers:
            show(f"It counts as errors the {self.strangers:,} of unknown classes: {quoted(list(self.unknown))}.")
        if not self.knows_training_rows and self._is_too_good():
            show("That is better than expected. This model cannot tell its training rows, so check that these are new.")
        untested = int((self.counts == 0).sum())
        if untested:
            show(f"The measured summaries leave out {untested:,} of the classes, for want of examples here.")
        if self.expected is None:
            show("This model holds no expected errors. It is from an earlier release, or a run with no estimate.")
        self._print_requirement()
        self._print_rankings()
        if confusions := self.confusions():
            show("\nThe commonest confusions:")
            rows = [confusion.values() for confusion in confusions]
            print_table(["class", "predicted as", "examples", "share of the class"], map(list, rows), left=(0, 1))

    def _print_requirement(self) -> None:
        for k, bound in self.requirement.bounds.items():
            if self.counts[k]:
                error, (low, _) = self.measured["class_error"][k], self.measured["interval"][k]
                beyond = "is beyond it" if low > bound else "is above it, by no more than chance explains"
                verdict = "is within it" if error <= bound else beyond
                show(f"The bound for {quoted([self.class_names[k]])} is {bound:g}, and its error {verdict}.")
        if "cost" in self.measured:
            show(f"The mean cost of an example is {self.measured['cost']:.3g}.")

    def _print_rankings(self) -> None:
        """Print how well each class is picked out, or the worst of many."""
        names = ("precision", "average_precision", "roc_auc")
        shown = np.arange(len(self.counts))
        if len(shown) > _MOST_CLASSES:
            shown = np.argsort(self.measured["average_precision"], kind="stable")[:_MOST_CONFUSIONS]
        show(f"\nAt these examples' class shares{'' if len(shown) == len(self.counts) else ', for the worst classes'}:")
        rows = [[self.class_names[k], *(float(self.measured[name][k]) for name in names)] for k in shown]
        print_table(["class", "precision", "average precision", "area under ROC"], rows)

    def _describe_overlap(self, overlap: Overlap) -> str:
        if not self.total:
            return (
                f"All {overlap.set_apart:,} examples are training rows, so their accuracy of {overlap.accuracy:.3f} "
                "says nothing of new data. Give it examples that the model was not trained on."
            )
        of_all = f"{overlap.count:,} of the {overlap.set_apart + self.total:,} examples are training rows"
        if not overlap.set_apart:
            return (
                f"About {of_all}, so the errors below are too low. Give it only examples that it was not trained on.\n"
            )
        found = f"{of_all}, and are set apart."
        if overlap.count < overlap.set_apart:
            found = f"About {of_all}. The {overlap.set_apart:,} that may be are set apart."
        return f"{found} The errors are of the other {self.total:,}.\n"

    def _is_too_good(self) -> bool:
        """Return whether the measured balanced error lies below the interval of the expected one."""
        interval = None if self.expected is None else self.expected.to_dict().get("balanced_error_interval")
        return interval is not None and bool(self.counts.all() and self.measured["balanced_error"] < interval[0])

    def _print_errors(self) -> None:
        """Print a row for each class, and then the summaries."""
        header = ["class", "examples"]
        columns: list[Any] = [self.class_names, self.counts]
        summaries: dict[str, list[Any]] = {
            "worst_class_error": ["worst class", ""],
            "balanced_error": ["balanced", ""],
        }
        sections = {"measured": self.measured}
        if self.expected is not None:
            sections["expected"] = self.expected.to_dict()
        for title, section in sections.items():
            header.append(title)
            columns.append([float(error) for error in section["class_error"]])
            for metric, row in summaries.items():
                row.append(section[metric])
            if "interval" in section:
                header.append("90% interval")
                columns.append([_interval(ends) for ends in section["interval"]])
                for metric, row in summaries.items():
                    row.append(_interval(section.get(f"{metric}_interval")))

        rows = [list(row) for row in zip(*columns)]
        if len(rows) > _MOST_CLASSES:
            show(f"The {_MOST_CLASSES} worst of {len(rows):,} classes; --json has them all.")
            worst = np.argsort(-self.measured["class_error"], kind="stable")[:_MOST_CLASSES]
            rows = [rows[index] for index in worst]
        if self.strangers:
            rows.append(["unknown classes", self.strangers, 1.0])
        print_table(header, [*rows, [""], *summaries.values()])


def _interval(ends: Any) -> str:
    return "" if ends is None or np.isnan(ends).any() else interval_cell(ends)
