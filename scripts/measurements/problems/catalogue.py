"""Every dataset, the shapes of training set that are drawn from it, and what it may be used for.

Constants and designs are chosen on the development sets. The reporting sets serve only for the figures in the manual.
"""

from dataclasses import dataclass

from measurements.problems.sources import Source
from tailmargin.checks import Array
from tailmargin.datasets.draws import profile_counts
from tailmargin.encoders.spec import EncoderSpec


@dataclass(frozen=True, eq=False)
class Entry:
    """A `source` of features, or None for a table, and the `shapes` of its training sets.

    A shape is the class sizes (c,), or the share of each class that trains. With `published_test` the training set is
    drawn from the published one. Otherwise all rows are split afresh, and a class is given a size only if it then has
    `least_tested` rows left. A set that is `shifted` has test rows of another kind than its training rows, so no
    estimate from the training rows can be right. An easy set draws only from so many `separated` classes, whose means
    lie furthest apart.
    """

    source: Source | None
    shapes: dict[str, Array | float]
    published_test: bool = False
    least_tested: int = 25
    shifted: bool = False
    separated: int | None = None

    @property
    def is_table(self) -> bool:
        return self.source is None


def _tail(classes: int, largest: int, smallest: int = 5) -> Array:
    return profile_counts("exponential", classes, largest, largest / smallest)


_MINILM = EncoderSpec("hf", "sentence-transformers/all-MiniLM-L6-v2", "texts")
_E5 = EncoderSpec("hf", "intfloat/e5-small-v2", "texts")
_DINOV2 = EncoderSpec("hf", "facebook/dinov2-small", size=168)
_EFFICIENTNET = EncoderSpec("timm", "tf_efficientnet_lite0", size=160, weights="default")
_RESNET18 = EncoderSpec("timm", "resnet18.a1_in1k", size=128, weights="default")
_RESNET50 = EncoderSpec("timm", "resnet50.a1_in1k", size=128, weights="default")

_OF_TEN: dict[str, Array | float] = {
    "ten": _tail(10, 500),
    "step": profile_counts("step", 10, 200, 20),
    "four": _tail(4, 300, 6),
}
_OF_MANY: dict[str, Array | float] = {"ten": _tail(10, 100), "thirty": _tail(30, 100), "four": _tail(4, 80, 8)}
_EASY: dict[str, Array | float] = {"thirty": _tail(30, 100, 4)}
_TABLE = Entry(None, {"table": 0.6})

DEVELOPMENT = {
    "cifar10": Entry(Source("cifar10"), _OF_TEN, published_test=True),
    "fashion_mnist": Entry(Source("fashion_mnist"), _OF_TEN, published_test=True),
    "mnist": Entry(Source("mnist"), _OF_TEN, published_test=True),
    "digits": Entry(Source("digits"), {"ten": _tail(10, 100)}, published_test=True),
    "cifar10_efficientnet": Entry(
        Source("cifar10", _EFFICIENTNET, "cifar10-efficientnet.npz"), _OF_TEN, published_test=True
    ),
    "cifar100_dinov2": Entry(Source("cifar100", _DINOV2, "cifar100-lt-dinov2.npz"), _OF_MANY | {"all": _tail(100, 60)}),
    "cifar100_resnet18": Entry(Source("cifar100", _RESNET18), _OF_MANY),
    "banking77": Entry(Source("banking77", _MINILM), _OF_MANY | {"all": _tail(77, 100)}),
    "banking77_e5": Entry(Source("banking77", _E5), _OF_MANY),
    "debian_sections": Entry(Source("debian-sections", _MINILM), _OF_MANY | {"large": _tail(7, 1000, 30)}),
    "banking77_easy": Entry(Source("banking77", _MINILM), _EASY, separated=30),
    "banking77_e5_easy": Entry(Source("banking77", _E5), _EASY, separated=30),
    "cifar100_dinov2_easy": Entry(Source("cifar100", _DINOV2, "cifar100-lt-dinov2.npz"), _EASY, separated=30),
} | dict.fromkeys(
    (
        *("page-blocks", "car", "flare", "cleveland", "splice", "abalone9-18", "winequality-red-4", "yeast4"),
        *("contraceptive", "automobile", "kr-vs-k", "fars", "dermatology", "haberman", "yeast", "glass"),
        *("hypothyroid", "german"),
    ),
    _TABLE,
)

REPORTING = {
    "hwu64": Entry(Source("hwu64", _MINILM), {"all": _tail(64, 100), "ten": _tail(10, 100)}),
    "goemotions": Entry(Source("goemotions", _MINILM), {"all": 0.45}),
    "sofmattress": Entry(Source("hint3-sofmattress", _MINILM), {"all": 0.8}, published_test=True, shifted=True),
    "cifar100_resnet50": Entry(
        Source("cifar100", _RESNET50), {"all": _tail(100, 500), "ten": _tail(10, 100)}, least_tested=100
    ),
} | dict.fromkeys(
    (
        *("cm1", "kc1", "pc1", "crx", "pima", "vehicle", "led7digit", "newthyroid", "spectfheart", "sylva"),
        *("poker-8-9_vs_6", "winequality-white-3-9_vs_5"),
    ),
    _TABLE,
)

SETS = DEVELOPMENT | REPORTING
GROUPS = {"reporting": REPORTING, "development": DEVELOPMENT}
SETS_AND_GROUPS = (*GROUPS, *SETS)
