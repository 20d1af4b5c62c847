"""Labels that are probably slips of the pen. Each would otherwise be a class that the real ones pay for."""

import re
import warnings
from dataclasses import dataclass

import numpy as np

from tailmargin.checks import Array
from tailmargin.spelling import Spelling, listed

_REAL_CLASS = 10  # a label that is used this often is taken as meant
_SEPARATORS = re.compile(r"\s*[#,;|/+&]\s*")


@dataclass(frozen=True, eq=False)
class Strays:
    """`mask` (c,) marks the stray classes, and `descriptions` say what is odd about each."""

    mask: Array
    descriptions: list[str]

    def warn(self, spelling: Spelling) -> None:
        if self.descriptions:
            warnings.warn(
                f"Stray labels: {listed(self.descriptions)}. Each is kept as a class, but the boundaries serve the "
                f"others. Correct them, or leave them out {spelling.name('drop label')}.",
                stacklevel=3,
            )


def find_strays(names: Array, counts: Array, objective: str) -> Strays:
    """Return the strays among the classes of these `names` (c,) and sizes (c,). At least two classes are left.

    A stray is rare, and it respells a common label, joins several labels, or is used once where most others are
    common. The `objective` "minimax" asks to serve every class, so it has none.
    """
    texts = list(map(str, names))
    common_by_spelling = {_plain(text): text for text, count in zip(texts, counts) if count >= _REAL_CLASS}
    all_spellings = set(map(_plain, texts))
    most_are_common = 2 * np.count_nonzero(counts >= _REAL_CLASS) > np.count_nonzero(counts > 1)

    def oddity(text: str, count: int) -> str | None:
        parts = set(map(_plain, _SEPARATORS.split(text)))
        if _plain(text) in common_by_spelling:
            return f"looks like {common_by_spelling[_plain(text)]!r}"
        if len(parts) > 1 and parts <= all_spellings:
            return "joins several labels"
        return "is used once" if count == 1 and most_are_common else None

    oddities = {k: odd for k in np.flatnonzero(counts < _REAL_CLASS) if (odd := oddity(texts[k], counts[k]))}
    if objective == "minimax" or len(counts) - len(oddities) < 2:
        oddities = {}
    mask = np.isin(np.arange(len(counts)), list(oddities))
    return Strays(mask, [f"{names.tolist()[k]!r} {odd}" for k, odd in oddities.items()])


def _plain(label: str) -> str:
    """Return a label without its case, and without the marks between its words. The sign of `A-` or `-1` stays."""
    return re.sub(r"(?<=[^\W\d_])[\s_-]+(?=[^\W_])", "", label.strip().casefold())
