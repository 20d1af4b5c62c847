"""Images in memory or in files, opened only when needed."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from tailmargin.checks import Array, fits_in_memory
from tailmargin.exceptions import InputError
from tailmargin.terminal import say, track


@dataclass(frozen=True, eq=False)
class Images:
    """`items` is a uint8 array of images, or a one-dimensional array of paths."""

    items: Array

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, rows: Array) -> "Images":
        return Images(self.items[rows])

    @property
    def in_files(self) -> bool:
        return self.items.ndim == 1

    def open(self, index: int) -> Image.Image:
        """Upright and in RGB, or in greyscale if that is how an array holds it."""
        return _read(self.items[index]) if self.in_files else Image.fromarray(self.items[index])

    def digest(self, index: int) -> str:
        item = self.items[index]
        try:
            content = Path(item).read_bytes() if self.in_files else repr(item.shape).encode() + item.tobytes()
        except OSError as error:
            raise InputError(f"Cannot read the image {item}: {error.strerror}.") from None
        return hashlib.sha256(content).hexdigest()[:32]

    def natural_size(self) -> tuple[int, int]:
        """The images' own size if a sample of them agrees on a small one, else 32 by 32."""
        sizes = {self.open(index).size for index in np.linspace(0, len(self) - 1, min(len(self), 16)).astype(int)}
        if len(sizes) == 1 and max(size := sizes.pop()) <= 64:
            return size
        say("The images are large or differ in size, so they are resized to 32 by 32. Set encoder.size to change that.")
        return 32, 32

    def pixels(self, size: tuple[int, int]) -> Array:
        """Rows of values in [0, 1]."""
        columns = size[0] * size[1] * len(self.open(0).getbands())
        fits_in_memory(f"{len(self):,} images as pixels", 4 * len(self) * columns, "Set a smaller encoder.size.")
        rows = np.empty((len(self), columns), np.float32)
        for index in track(range(len(self)), "Reading images"):
            image = self.open(index)
            rows[index] = np.asarray(
                image if image.size == size else image.resize(size, Image.Resampling.BICUBIC)
            ).ravel()
        rows /= 255
        return rows


def _read(path: str) -> Image.Image:
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
        if image.mode[0] in "IF":
            image = _eight_bits(image, path)
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        return image.convert("RGB")
    except InputError:
        raise
    except Exception as error:  # each of Pillow's decoders fails in its own way
        raise InputError(f"Cannot read the image {path} ({type(error).__name__}). Replace or remove it.") from None


def _eight_bits(image: Image.Image, path: str) -> Image.Image:
    """Pillow would clip 16-bit values to white, and round fractions to black."""
    values = np.asarray(image)
    white = 65535 if image.mode.startswith("I;16") else 1 if image.mode == "F" else None
    if white is None or not 0 <= values.min() <= values.max() <= white:
        raise InputError(
            f"The image {path} has 32-bit values with no fixed range. Save it with 8 or 16 bits, or floats from 0 to 1."
        )
    return Image.fromarray((values * (255 / white)).round().astype(np.uint8))
