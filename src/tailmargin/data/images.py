"""Images in memory or in files, opened only when needed."""

import hashlib
import warnings
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from tailmargin.checks import Array, fits_in_memory
from tailmargin.exceptions import InputError
from tailmargin.terminal import say, track

FULL_WHITE = 65535


@dataclass(frozen=True, eq=False)
class Images:
    """`items` is a uint8 array of images, or a one-dimensional array of paths. `white` is the top of 16-bit files."""

    items: Array
    white: int = FULL_WHITE
    noun = "images"

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, rows: Array) -> "Images":
        return Images(self.items[rows], self.white)

    @property
    def in_files(self) -> bool:
        return self.items.ndim == 1

    def open(self, index: int) -> Image.Image:
        """Upright and in RGB, or in greyscale if that is how an array holds it."""
        return _read(self.items[index], self.white) if self.in_files else Image.fromarray(self.items[index])

    def digest(self, index: int) -> str:
        item = self.items[index]
        try:
            content = Path(item).read_bytes() if self.in_files else repr(item.shape).encode() + item.tobytes()
        except OSError as error:
            raise InputError(f"Cannot read the image {item}: {error.strerror}.") from None
        return hashlib.sha256(content + (b"" if self.white == FULL_WHITE else b"%d" % self.white)).hexdigest()[:32]

    def natural_size(self, group: str = "encoder") -> tuple[int, int]:
        """The images' own size if a sample of them agrees on a small one, else 32 by 32."""
        sizes = {self.open(index).size for index in np.linspace(0, len(self) - 1, min(len(self), 16)).astype(int)}
        if len(sizes) == 1 and max(size := sizes.pop()) <= 64:
            return size
        say(f"The images are large or differ in size, so they are resized to 32 by 32. {group}.size changes that.")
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


def _read(path: str, white: int) -> Image.Image:
    try:
        with Image.open(path) as stored:
            image, deep = ImageOps.exif_transpose(stored), _has_16_bits(stored)
        if image.mode[0] in "IF":
            image = _eight_bits(image, path, white if deep else 1 if image.mode == "F" else None)
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        return image.convert("RGB")
    except InputError:
        raise
    except Exception as error:  # each of Pillow's decoders fails in its own way
        raise InputError(f"Cannot read the image {path} ({type(error).__name__}). Replace or remove it.") from None


def _has_16_bits(image: Image.Image) -> bool:
    return image.mode.startswith("I;16") or (image.mode == "I" and image.format in ("PPM", "PNG"))


def white_level(paths: list[str]) -> int:
    """Cameras store 10 or 12 bits in 16-bit files. This is the top of the fewest bits that hold all of these images."""
    grey, colour = list[int](), list[int]()
    for path in (path for path in paths if path.lower().endswith((".png", ".tif", ".tiff", ".pgm"))):
        with suppress(Exception), Image.open(path) as image:  # reading it again explains any damage
            if _has_16_bits(image) or any(";16" in str(tile[3]) for tile in image.tile):
                (grey if _has_16_bits(image) else colour).append(int(np.atleast_3d(np.asarray(image))[..., :3].max()))
    if colour and max(colour) < 64:
        warnings.warn(
            "The 16-bit colour images are nearly black, and only their top 8 bits can be read. "
            "Stretch them to the full range, or save them with 8 bits.",
            stacklevel=2,
        )
    bits = next(bits for bits in (8, 10, 12, 14, 16) if max(grey, default=FULL_WHITE) < 2**bits)
    if bits == 14 and len(grey) < len(paths):
        return FULL_WHITE  # among ordinary pictures, a dim one is likelier
    if bits < 16:
        say(f"The 16-bit images use {bits} bits, so {2**bits - 1} is read as white in all of them.")
    return 2**bits - 1


def _eight_bits(image: Image.Image, path: str, white: int | None) -> Image.Image:
    """Pillow would clip 16-bit values to white, and round fractions to black."""
    values = np.asarray(image)
    if white is not None and 1 < white < values.max():
        warnings.warn(f"Some images are brighter than any training image's {white}, and are clipped.", stacklevel=1)
        values = np.minimum(values, white)
    if white is None or not 0 <= values.min() <= values.max() <= white:
        raise InputError(
            f"The image {path} has 32-bit values with no fixed range. Save it with 8 or 16 bits, or floats from 0 to 1."
        )
    return Image.fromarray((values * (255 / white)).round().astype(np.uint8))
