"""Rows as a service gets them: a dict from columns to cells, or a list of such dicts."""

from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd
from scipy import sparse

from tailmargin.exceptions import InputError


def are_records(inputs: Any) -> bool:
    first = inputs[0] if isinstance(inputs, list | tuple) and inputs else inputs
    return isinstance(first, Mapping) and not sparse.issparse(first)  # a dictionary of keys is one too


def frame_of_records(records: Any, embeddings: Collection[str] = ()) -> pd.DataFrame:
    """Return one record or a list of them as a frame.

    A dict of dicts holds columns, as `DataFrame.to_dict` writes them. So does a dict of lists, unless all of those are
    `embeddings`.
    """
    if isinstance(records, Mapping):
        if all(isinstance(cells, Mapping) for cells in records.values()):
            return pd.DataFrame({name: dict(cells) for name, cells in records.items()}, dtype=object)
        if all(map(_is_list, records.values())) and not set(records) <= set(embeddings):
            if len(set(map(len, records.values()))) > 1:
                raise InputError("The dict's lists differ in length. Give each column a cell for every row.")
            return pd.DataFrame({name: list(cells) for name, cells in records.items()}, dtype=object)
        records = [records]
    for position, record in enumerate(records):
        if not isinstance(record, Mapping):
            raise InputError(f"Item {position} of the rows is {record!r:.60}. Give a dict for every row.")
    return pd.DataFrame(list(map(dict, records)), dtype=object)


def _is_list(cells: Any) -> bool:
    return pd.api.types.is_list_like(cells) and not isinstance(cells, Mapping | set)
