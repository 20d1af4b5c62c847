"""Data frames, printed by the `print_table` that prints every table."""

import pandas as pd

from tailmargin.terminal import print_table


def print_frame(frame: pd.DataFrame) -> None:
    """Print a `frame`, with the levels of its index as the first columns."""
    flat = frame.reset_index()
    print_table(list(flat.columns), flat.to_numpy(), left=range(frame.index.nlevels))
