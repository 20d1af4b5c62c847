"""From images or texts to one tensor. A batcher holds no network, so data-loading processes can be sent it."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from tailmargin.checks import Array
from tailmargin.data.texts import Texts
from tailmargin.linalg import blocks


class Batcher(Protocol):
    """Its `str` holds all that decides its result. `on_cpu` is the fastest batch size there."""

    on_cpu: ClassVar[int]

    def __call__(self, examples: Sequence[Any]) -> Tensor: ...

    def sample(self) -> Tensor:
        """A batch of one fixed example."""


@dataclass(frozen=True)
class ImageBatcher:
    on_cpu: ClassVar[int] = 16

    preprocess: Callable[[Image.Image], Tensor]
    channels_last: bool = True

    def __call__(self, examples: Sequence[Image.Image]) -> Tensor:
        stacked = torch.stack([self.preprocess(image.convert("RGB")) for image in examples])
        return stacked.contiguous(memory_format=torch.channels_last if self.channels_last else torch.contiguous_format)

    def sample(self) -> Tensor:
        rows, columns = np.mgrid[:96, :128]
        return self([Image.fromarray(np.dstack([2 * rows, 2 * columns, rows + columns]).astype(np.uint8))])

    def __str__(self) -> str:
        return repr(self.preprocess)


@dataclass(frozen=True)
class TextBatcher:
    """Gives (texts, 2, tokens): the tokens' numbers and their mask. A text is cut at `limit` tokens."""

    on_cpu: ClassVar[int] = 32

    tokenizer: Any
    limit: int
    prefix: str
    lower_case: bool

    def __call__(self, examples: Sequence[str]) -> Tensor:
        rows = self._tokens(examples, self.limit)
        batch = np.zeros((len(rows), 2, max(1, *map(len, rows))), np.int64)
        batch[:, 0], batch[:, 1, 0] = self.tokenizer.pad_token_id or 0, 1  # some tokenizers make nothing of ""
        for place, row in zip(batch, rows):
            place[0, : len(row)], place[1, : len(row)] = row, 1
        return torch.from_numpy(batch)

    def sample(self) -> Tensor:
        return self(["Seven Kites drift over 3 naïve sheep, and nobody minds."])

    def lengths(self, texts: Texts) -> Array:
        """In tokens. A text that will be cut has one more than the limit."""
        return np.array(
            [len(row) for part in blocks(len(texts), 1024) for row in self._tokens(texts.items[part], self.limit + 1)]
        )

    def _tokens(self, texts: Sequence[str] | Array, limit: int) -> list[list[int]]:
        given = [(self.prefix + text).lower() if self.lower_case else self.prefix + text for text in texts]
        return self.tokenizer(given, truncation=True, max_length=limit, return_attention_mask=False)["input_ids"]

    def __str__(self) -> str:
        vocabulary = hashlib.sha256(ascii(sorted(self.tokenizer.get_vocab().items())).encode()).hexdigest()
        return f"{vocabulary}{self.sample().tolist()}{self.limit}{self.prefix!r}{self.lower_case}"
