"""`tailmargin check`: whether unlabelled data is like the training data, and what to expect on it."""

import json
import math
import sys
from argparse import Namespace

import numpy as np

from tailmargin.checks import Array
from tailmargin.commands.new_data import SkippedImages, image_part, reads_image_files, scored, table_parts
from tailmargin.commands.trained_model import class_names, opened_model
from tailmargin.datasets.folder import images_under
from tailmargin.files import strict
from tailmargin.new_data.batch import BatchSample
from tailmargin.new_data.verdict import BatchCheck
from tailmargin.terminal import print_table, show

SHIFTED = 3  # the exit code; 1 is an error, and 2 is argparse's for a wrong argument
_MOST_CLASSES = 30
_MOST_COLUMNS = 10


def main(options: Namespace) -> None:
    model = opened_model(options)
    baseline = model.baseline
    if reads_image_files(model, options.source):
        files = images_under(options.source)
        parts = iter([image_part(files, files)])
    else:
        parts = table_parts(model, options, [])
    sample = BatchSample()
    skipped = None
    try:
        for _, rows in scored(model, parts):
            sample.add(rows)
    except SkippedImages as error:
        skipped = error

    check = model.check_sample(sample)
    names = class_names(model)
    if options.json:
        content = {"format_version": 1, **check.to_dict(), "class_names": names}
        show(json.dumps(strict({**content, "training_shares": baseline.training_shares}), indent=1))
    else:
        _print(check, names, baseline.training_shares, model.reader.noun)
    if skipped is not None:
        raise skipped
    if check.shifted:
        sys.exit(SHIFTED)


def _print(check: BatchCheck, names: list[str], training_shares: Array, noun: str) -> None:
    show(check.finding)
    if not check.has_novel_rows:
        show(
            f"The share of novel {noun} is about {check.novel_share:.0%} of {check.rows:,}, which chance could explain."
        )
    show(check.outlook)
    if check.moved_columns:
        show()
        rows = [[name, f"{gap:.0%}"] for name, gap in check.moved_columns.items()]
        print_table(["column", "rows that moved"], rows[:_MOST_COLUMNS])
        if len(rows) > _MOST_COLUMNS:
            show(f"These moved most of {len(rows):,} columns; --json has them all.")
    if not math.isnan(check.expected_accuracy):
        show()
        _print_shares(names, training_shares, check.class_shares, check.class_share_intervals)


def _print_shares(names: list[str], in_training: Array, in_batch: Array, intervals: Array) -> None:
    shown = np.arange(len(names))
    if len(names) > _MOST_CLASSES:
        show(f"The {_MOST_CLASSES} of {len(names):,} classes whose shares differ most; --json has them all.")
        shown = np.argsort(-np.abs(in_batch - in_training), kind="stable")[:_MOST_CLASSES]
    ends = [f"{lower:.1%} to {upper:.1%}" for lower, upper in intervals]
    rows = [[names[k], f"{in_training[k]:.1%}", f"{in_batch[k]:.1%}", ends[k]] for k in shown]
    print_table(["class", "share in training", "estimated share here", "90% interval"], rows)
