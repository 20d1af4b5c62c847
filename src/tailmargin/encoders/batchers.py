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
    """A function from examples to one tensor.

    Its `str` holds all that decides its result. `on_cpu` is the fastest batch size on a CPU.
    """

    on_cpu: ClassVar[int]

    def __call__(self, examples: Sequence[Any]) -> Tensor: ...

    def sample(self) -> Tensor:
        """Return a batch of one fixed example."""


@dataclass(frozen=True)
class ImageBatcher:
    """A batcher that turns images into a tensor of shape (images, channels, height, width)."""

    on_cpu: ClassVar[int] = 16

    preprocess: Callable[[Image.Image], Tensor]
    channels_last: bool = True

    def __call__(self, examples: Sequence[Image.Image]) -> Tensor:
        stacked = torch.stack([self.preprocess(image.convert("RGB")) for image in examples])
        return stacked.contiguous(memory_format=torch.channels_last if self.channels_last else torch.contiguous_format)

    def sample(self) -> Tensor:
        rows, columns = np.mgrid[:96, :128]
        pixels = np.dstack([2 * rows, 2 * columns, rows + columns]).astype(np.uint8)
        return self([Image.fromarray(pixels)])

    def __str__(self) -> str:
        return repr(self.preprocess)


@dataclass(frozen=True)
class TextBatcher:
    """A batcher that turns texts into a tensor of shape (texts, 2, tokens): the token ids and their attention mask.

    A text is cut at `limit` tokens.
    """

    on_cpu: ClassVar[int] = 32

    tokenizer: Any
    limit: int
    prefix: str
    lower_case: bool

    def __call__(self, examples: Sequence[str]) -> Tensor:
        rows = self._tokens(examples, self.limit)
        length = max(1, *map(len, rows))
        batch = np.zeros((len(rows), 2, length), np.int64)
        token_ids = batch[:, 0]
        mask = batch[:, 1]
        token_ids[:] = self.tokenizer.pad_token_id or 0
        mask[:, 0] = 1  # some tokenizers make nothing of ""
        for index, row in enumerate(rows):
            token_ids[index, : len(row)] = row
            mask[index, : len(row)] = 1
        return torch.from_numpy(batch)

    def sample(self) -> Tensor:
        return self(["Seven Kites drift over 3 naïve sheep, and nobody minds."])

    def lengths(self, texts: Texts) -> Array:
        """Return each text's length in tokens, with shape (texts,). A text that will be cut has `limit + 1`."""
        return np.array(
            [len(row) for part in blocks(len(texts), 1024) for row in self._tokens(texts.items[part], self.limit + 1)]
        )

    def _tokens(self, texts: Sequence[str] | Array, limit: int) -> list[list[int]]:
        """Return the token ids of each text, with the prefix and at most `limit` in all."""
        prefixed = [self.prefix + text for text in texts]
        if self.lower_case:
            prefixed = [text.lower() for text in prefixed]
        return self.tokenizer(prefixed, truncation=True, max_length=limit, return_attention_mask=False)["input_ids"]

    def __str__(self) -> str:
        vocabulary = hashlib.sha256(ascii(sorted(self.tokenizer.get_vocab().items())).encode()).hexdigest()
        return f"{vocabulary}{self.sample().tolist()}{self.limit}{self.prefix!r}{self.lower_case}"
