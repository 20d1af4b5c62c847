"""The rows of the manual's table of ranks."""

import pytest

from tailmargin import checks
from tailmargin.exceptions import TooLargeError
from tailmargin.margin.rank import choose_rank


@pytest.mark.parametrize(
    ("rbf", "has_ridge", "tuning", "columns", "most_rows"),
    [
        (False, True, None, 100, 4000),
        (False, True, None, 5000, 5000),
        (False, True, "auto", 100, 4000),
        (False, True, "theory", 100, 15_000),
        (False, False, "auto", 100, 15_000),
        (True, True, "auto", 10, 6000),
        (True, True, "auto", 300, 10_800),
        (True, True, "auto", 1000, 15_000),
        (True, True, "standard", 10, 15_000),
    ],
)
def test_the_matrix_is_kept_up_to_a_size(monkeypatch, rbf, has_ridge, tuning, columns, most_rows):
    monkeypatch.setattr(checks, "available_memory", lambda: 10**12)
    options = {"rbf": rbf, "has_ridge": has_ridge, "tuning": tuning, "most_matrix_rows": 15_000}
    assert choose_rank("auto", (most_rows, columns), **options) == "full"
    assert choose_rank("auto", (most_rows + 1, columns), **options) == "low"
    assert choose_rank("full", (most_rows + 1, columns), **options) == "full"


def test_a_matrix_that_does_not_fit_is_refused_only_if_nothing_can_replace_it(monkeypatch):
    monkeypatch.setattr(checks, "available_memory", lambda: 10**8)
    assert choose_rank("auto", (20_000, 10), rbf=True, has_ridge=True) == "low"
    assert choose_rank("auto", (20_000, 10), rbf=False, has_ridge=False) == "low"
    with pytest.raises(TooLargeError, match="set ridge above 0"):
        choose_rank("auto", (20_000, 10), rbf=True, has_ridge=False)
