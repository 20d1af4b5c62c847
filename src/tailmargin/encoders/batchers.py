"""From images or texts to one tensor."""

import hashlib
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from tailmargin.checks import Array
from tailmargin.encoders.pixels import Preprocessing
from tailmargin.encoders.spec import MULTILINGUAL_MODEL
from tailmargin.examples.texts import Texts
from tailmargin.exceptions import Notes
from tailmargin.linalg import blocks

_SAMPLE_TEXT = "Seven Kites drift over 3 naïve sheep, and nobody minds."
_LAST_LATIN = "\u024f"
_SPELT_OUT = 0.8  # tokens for each letter, from which a vocabulary has no words of that alphabet
_FEWEST_LETTERS = 12  # below which any vocabulary may spell a text out


class Batcher(Protocol):
    """A function from examples to one tensor.

    Its `str` holds all that decides its result. `on_cpu` is the fastest batch size on a CPU.
    """

    on_cpu: ClassVar[int]

    def __call__(self, examples: Sequence[Any]) -> Tensor: ...

    def sample(self) -> Tensor:
        """Return a batch of one fixed example."""


class OfImages(Batcher):
    """A batcher of images, whose work a device can take over."""

    def sample(self) -> Tensor:
        rows, columns = np.mgrid[:96, :128]
        return self([Image.fromarray(np.dstack([2 * rows, 2 * columns, rows + columns]).astype(np.uint8))])

    @cached_property
    def normalising(self) -> Preprocessing:
        return Preprocessing.normalising(self)

    def for_size(self, height: int, width: int) -> Preprocessing | None:
        """Return what it does to images of this size, if a device can do the same."""
        if (height, width) not in self._by_size:
            self._by_size[height, width] = Preprocessing.measured(self, height, width)
        return self._by_size[height, width]

    @cached_property
    def _by_size(self) -> dict[tuple[int, int], Preprocessing | None]:
        return {}


@dataclass(frozen=True)
class ImageBatcher(OfImages):
    """A batcher that turns images into a tensor of shape (images, channels, height, width)."""

    on_cpu: ClassVar[int] = 16

    preprocess: Callable[[Image.Image], Tensor]
    channels_last: bool = True

    def __call__(self, examples: Sequence[Image.Image]) -> Tensor:
        stacked = torch.stack([self.preprocess(image.convert("RGB")) for image in examples])
        return stacked.contiguous(memory_format=torch.channels_last if self.channels_last else torch.contiguous_format)

    def __str__(self) -> str:
        return repr(self.preprocess)


@dataclass(frozen=True)
class PixelBatcher(OfImages):
    """A batcher that gives the RGB values of images, from 0 to 1, at this width and height."""

    on_cpu: ClassVar[int] = 32

    size: tuple[int, int]
    channels_last: bool

    def __call__(self, examples: Sequence[Image.Image]) -> Tensor:
        resized = [image.convert("RGB").resize(self.size, Image.Resampling.BILINEAR) for image in examples]
        pixels = torch.from_numpy(np.stack([np.asarray(image) for image in resized])).permute(0, 3, 1, 2)
        return (pixels if self.channels_last else pixels.contiguous()) / 255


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
        return self([_SAMPLE_TEXT])

    def lengths(self, texts: Texts, notes: Notes) -> Array:
        """Return each text's length in tokens (n,). Those to be cut, or that cannot be read, count in `notes`."""
        lengths: list[int] = []
        unreadable = 0
        for part in blocks(len(texts), 1024):
            rows = self._tokens(texts.items[part], self.limit + 1)
            lengths += map(len, rows)
            unreadable += sum(map(self._is_unreadable, texts.items[part], rows))
        notes[f"of the texts had to be cut to the model's {self.limit} tokens"] += sum(n > self.limit for n in lengths)
        advice = f"Fit with a multilingual encoder, such as {MULTILINGUAL_MODEL}"
        notes[f"of the texts are mostly in a script whose words the encoder does not know. {advice}"] += unreadable
        return np.array(lengths)

    def _is_unreadable(self, text: str, tokens: list[int]) -> bool:
        """Return whether a text is mostly not in Latin script, and its `tokens` are unknown or mere letters."""
        if text.isascii():
            return False
        letters = list(filter(str.isalpha, text))
        foreign = [letter for letter in letters if letter > _LAST_LATIN]
        if 2 * len(foreign) <= len(letters):
            return False
        own_tokens = len(tokens) - self._added_tokens
        if 3 * tokens.count(self.tokenizer.unk_token_id) >= own_tokens > 0:
            return True
        has_alphabet = unicodedata.east_asian_width(foreign[0]) != "W"  # in Chinese, one character may well be a word
        is_spelt_out = own_tokens >= _SPELT_OUT * len(letters)
        return has_alphabet and len(letters) >= _FEWEST_LETTERS and is_spelt_out

    @cached_property
    def _added_tokens(self) -> int:
        return len(self._tokens([""], self.limit)[0])

    def _tokens(self, texts: Sequence[str] | Array, limit: int) -> list[list[int]]:
        """Return the token ids of each text, with the prefix and at most `limit` in all."""
        prefixed = [self.prefix + text for text in texts]
        if self.lower_case:
            prefixed = [text.lower() for text in prefixed]
        return self.tokenizer(prefixed, truncation=True, max_length=limit, return_attention_mask=False)["input_ids"]

    def __str__(self) -> str:
        vocabulary = hashlib.sha256(ascii(sorted(self.tokenizer.get_vocab().items())).encode()).hexdigest()
        return f"{vocabulary}{self.sample().tolist()}{self.limit}{self.prefix!r}{self.lower_case}"


@dataclass(frozen=True)
class ByteBatcher:
    """A batcher for a network that tokenises by itself. Its tensor (texts, 1, bytes) holds UTF-8, padded with -1.

    `prefix` is the network's prompt. `counter` tokenises as the network does, where that is known.
    """

    on_cpu: ClassVar[int] = 32

    prefix: str
    counter: TextBatcher | None

    def __call__(self, examples: Sequence[str]) -> Tensor:
        rows = [list(text.encode(errors="replace")) for text in examples]
        batch = np.full((len(rows), 1, max(map(len, rows))), -1, np.int16)
        for index, row in enumerate(rows):
            batch[index, 0, : len(row)] = row
        return torch.from_numpy(batch)

    @staticmethod
    def texts_of(batch: Tensor) -> list[str]:
        return [row[row >= 0].astype(np.uint8).tobytes().decode() for row in batch[:, 0].cpu().numpy()]

    def sample(self) -> Tensor:
        return self([_SAMPLE_TEXT])

    def lengths(self, texts: Texts, notes: Notes) -> Array:
        """Return what `TextBatcher.lengths` does, or without a `counter` the lengths in characters."""
        return np.array(list(map(len, texts.items))) if self.counter is None else self.counter.lengths(texts, notes)

    def __str__(self) -> str:
        return f"{self.prefix!r}{self.counter}"
