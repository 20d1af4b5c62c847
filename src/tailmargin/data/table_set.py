"""A dataset from a table of features or of texts, with its test rows in a second table or held out."""

from dataclasses import replace

from tailmargin.data.dataset import Dataset, Split, TableSource, in_order, numbered
from tailmargin.data.labelled import Labelled
from tailmargin.data.python_data import numbered_groups
from tailmargin.data.splits import hold_out


def table_dataset(rows: Labelled, test: Labelled | float, is_text: bool, together: bool) -> Dataset:
    """Return the dataset of these labelled `rows`. `test` is a second table, or the share of each class to test on.

    The inputs are texts, or else the table's rows as they were read. `together` is as for `hold_out`.
    """
    names = in_order(rows.y.tolist())
    whole = _split(rows, names, is_text)
    if rows.groups is not None:
        whole = replace(whole, groups=numbered_groups(rows.groups))
    if isinstance(test, Labelled):
        train = whole
        tested = _split(test, names, is_text)
    else:
        train, tested = hold_out(whole, test, together)
    text = rows.X.columns[0] if is_text else None
    return Dataset(names, train, tested, TableSource(rows.label, text, rows.X.dialect.file_choices, rows.origin, train))


def _split(rows: Labelled, names: list[str], is_text: bool) -> Split:
    return Split.of(rows.texts if is_text else rows.X, numbered(rows.y.tolist(), names, rows.X.title))
