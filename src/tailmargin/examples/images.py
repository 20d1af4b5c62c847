"""Images in memory or in files, opened only when needed."""

import hashlib
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageFile, ImageOps

from tailmargin.checks import Array, fits_in_memory
from tailmargin.exceptions import InputError, TooLargeError
from tailmargin.limits import MOST_PIXELS
from tailmargin.spelling import listed
from tailmargin.terminal import say, track

FULL_WHITE = 65535
_EXTENSIONS = (
    *(".avif", ".bmp", ".gif", ".heic", ".heif", ".hif", ".jfif", ".jpeg", ".jpg"),
    *(".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"),
)
_SMALL_SIDE = 64
MOST_DECODED_BYTES = 2**30
# A JPEG with more pixels than Pillow takes by itself is decoded at a smaller scale, with sides of at least this.
_DRAFT_PIXELS = 178_956_970
_DRAFT_SIDE = 2048
_BYTES_A_PIXEL = 8  # decoded, and once more upright
_PILLOWS_LIMIT = threading.Lock()  # held while that limit, which is the whole process's, is lifted


class UnreadableImage(InputError):
    """An image is missing, damaged or in a form that cannot be read."""


@dataclass(frozen=True, eq=False)
class Images:
    """`items` is a uint8 array (n, height, width) or (n, height, width, 3), or an array (n,) of paths or PIL images.

    `white` is the value that counts as white in 16-bit files.
    """

    items: Array
    white: int = FULL_WHITE
    noun = "images"

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, rows: Array | slice) -> "Images":
        return Images(self.items[rows], self.white)

    @property
    def in_files(self) -> bool:
        return self.items.ndim == 1

    def open(self, index: int) -> Image.Image:
        """Return an image upright and in RGB, or in greyscale if that is how an array holds it."""
        return _read(self.items[index], self.white) if self.in_files else Image.fromarray(self.items[index])

    def digest(self, index: int) -> str:
        """Return a hash of an image's content and of how it is read, which is its key in the feature cache."""
        item = self.items[index]
        if isinstance(item, Image.Image):
            item = np.asarray(self.open(index))
        try:
            is_array = isinstance(item, np.ndarray)
            content = repr(item.shape).encode() + item.tobytes() if is_array else Path(item).read_bytes()
        except OSError as error:
            raise UnreadableImage(f"Cannot read the image {item}: {error.strerror}.") from None
        if self.white != FULL_WHITE:
            content += b"%d" % self.white
        return hashlib.sha256(content).hexdigest()[:32]

    def faults(self) -> dict[int, UnreadableImage]:
        """Return the error of each image that cannot be read, by its position."""
        errors = {}
        for index in track(range(len(self)), "Checking images"):
            try:
                self.open(index)
            except UnreadableImage as error:
                errors[index] = error
        return errors

    @contextmanager
    def naming_all_faults(self) -> Iterator[None]:
        """If an image cannot be read in this block, name all such, so that one run finds them."""
        try:
            yield
        except UnreadableImage:
            names = [str(self.items[index]) for index in self.faults()]
            if len(names) < 2:
                raise
            raise UnreadableImage(f"Cannot read the images {listed(names, 50)}. Replace or remove them.") from None

    def natural_size(self, group: str = "encoder") -> tuple[int, int]:
        """Return the images' own width and height if a sample of them agrees on a small size, and else 32 by 32.

        `group` is the config group whose `size` would change that.
        """
        if size := self._small_size():
            return size
        say(f"The images are large or differ in size, so they are resized to 32 by 32. {group}.size changes that.")
        return 32, 32

    def _small_size(self) -> tuple[int, int] | None:
        sample = np.linspace(0, len(self) - 1, min(len(self), 16)).astype(int)
        sizes = list({self.open(index).size for index in sample})
        return sizes[0] if len(sizes) == 1 and max(sizes[0]) <= _SMALL_SIDE else None

    def decoded(self) -> "Images":
        """Return the same images in memory if they are small files of one size, and otherwise as they are."""
        size = self._small_size() if self.in_files else None
        if size is None or 3 * len(self) * size[0] * size[1] > MOST_DECODED_BYTES:
            return self
        pixels = np.empty((len(self), size[1], size[0], 3), np.uint8)
        with self.naming_all_faults():
            for index in track(range(len(self)), "Reading images"):
                image = self.open(index)
                if image.size != size:
                    return self
                pixels[index] = np.asarray(image)
        return Images(pixels)

    def small_pixels(self) -> Array | None:
        """Return the bytes (n, height, width, 3) of small images of one size, and None for any others."""
        items = self.decoded().items
        if items.ndim == 1 or max(items.shape[1:3]) > _SMALL_SIDE:
            return None
        return np.require(items if items.ndim == 4 else items[..., None].repeat(3, axis=3), requirements=["C", "W"])

    def pixels(self, size: tuple[int, int], mode: str = "RGB") -> Array:
        """Return each image, resized and in Pillow's `mode`, as a row of values from 0 to 1, (n, d)."""
        columns = size[0] * size[1] * Image.getmodebands(mode)
        fits_in_memory(f"{len(self):,} images as pixels", 4 * len(self) * columns, "Set a smaller encoder.size.")
        rows = np.empty((len(self), columns), np.float32)
        with self.naming_all_faults():
            for index in track(range(len(self)), "Reading images"):
                image = self.open(index)
                if image.mode != mode:
                    image = image.convert(mode)
                if image.size != size:
                    image = image.resize(size, Image.Resampling.BICUBIC)
                rows[index] = np.asarray(image).ravel()
        rows /= 255
        return rows


@cache
def _register_heif() -> None:
    """Teach Pillow the HEIC files that phones write."""
    import pi_heif

    pi_heif.register_heif_opener(thumbnails=False)


@contextmanager
def _opened(path: str) -> Iterator[ImageFile.ImageFile]:
    """Yield an image file under our limit on its size, in place of Pillow's, which a phone's photograph can exceed."""
    with _without_pillows_limit():
        image = Image.open(path)
    with image:
        pixels = image.width * image.height
        if pixels > MOST_PIXELS:
            raise UnreadableImage(
                f"The image {path} has {image.width:,} by {image.height:,} pixels, and one may have {MOST_PIXELS:,} at "
                "most. Scale it down."
            )
        if pixels > _DRAFT_PIXELS:
            image.draft(None, (_DRAFT_SIDE, _DRAFT_SIDE))
        try:
            fits_in_memory(f"The image {path}", _BYTES_A_PIXEL * image.width * image.height, "Scale it down.")
        except TooLargeError as error:
            raise UnreadableImage(str(error)) from None
        is_large = Image.MAX_IMAGE_PIXELS is not None and pixels > Image.MAX_IMAGE_PIXELS
        with _without_pillows_limit() if is_large else nullcontext():  # some decoders check it again
            yield image


@contextmanager
def _without_pillows_limit() -> Iterator[None]:
    with _PILLOWS_LIMIT:
        limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
        try:
            yield
        finally:
            Image.MAX_IMAGE_PIXELS = limit


def _read(source: str | Image.Image, white: int) -> Image.Image:
    """Return a file or a PIL image upright and in 8-bit RGB, on a white background where it is transparent."""
    name = "that was passed" if isinstance(source, Image.Image) else source
    _register_heif()
    try:
        with nullcontext(source) if isinstance(source, Image.Image) else _opened(source) as stored:
            image = ImageOps.exif_transpose(stored)
            has_16_bits = _has_16_bits(stored)
        if has_16_bits:
            image = _eight_bits(image, name, white)
        elif image.mode in ("F", "I"):
            image = _eight_bits(image, name, 1 if image.mode == "F" else None)
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        return image if image.mode == "RGB" else image.convert("RGB")
    except InputError:
        raise
    except FileNotFoundError:
        raise UnreadableImage(f"There is no image {str(name)[:200]!r}. Check the path.") from None
    except Exception as error:  # each of Pillow's decoders fails in its own way
        cause = type(error).__name__
        raise UnreadableImage(f"Cannot read the image {name} ({cause}). Replace or remove it.") from None


def _has_16_bits(image: Image.Image) -> bool:
    """Return whether an image is greyscale with 16 bits. Pillow opens colour ones with 8."""
    return image.mode.startswith("I;16") or (image.mode == "I" and image.format in ("PPM", "PNG"))


def white_level(paths: list[str]) -> int:
    """Return the value that counts as white in the 16-bit greyscale files among these images.

    Cameras store 10 or 12 bits in 16-bit files, so it is the top of the fewest bits that hold all of them.
    """
    grey_peaks, colour_peaks = _peaks_of_16_bit_files(paths)
    if colour_peaks and max(colour_peaks) < 64:
        warnings.warn(
            "The 16-bit colour images are nearly black, and only their top 8 bits can be read. "
            "Stretch them to the full range, or save them with 8 bits.",
            stacklevel=2,
        )
    bits = next(bits for bits in (8, 10, 12, 14, 16) if max(grey_peaks, default=FULL_WHITE) < 2**bits)
    if bits == 14 and len(grey_peaks) < len(paths):
        return FULL_WHITE  # among ordinary pictures, a dim one is likelier
    if bits < 16:
        say(f"The 16-bit images use {bits} bits, so {2**bits - 1} is read as white in all of them.")
    return 2**bits - 1


def _peaks_of_16_bit_files(paths: list[str]) -> tuple[list[int], list[int]]:
    """Return the brightest value of each 16-bit greyscale file, and of the top 8 bits of each colour one."""
    grey: list[int] = []
    colour: list[int] = []
    for path in paths:
        if not path.lower().endswith((".png", ".tif", ".tiff", ".pgm")):
            continue
        with suppress(Exception), _opened(path) as image:  # reading it again explains any damage
            if _has_16_bits(image):
                grey.append(int(np.asarray(image).max()))
            elif any(";16" in str(tile[3]) for tile in image.tile):
                colour.append(int(np.atleast_3d(np.asarray(image))[..., :3].max()))
    return grey, colour


def _eight_bits(image: Image.Image, name: str, white: int | None) -> Image.Image:
    """Return a greyscale image with 0 to `white` scaled to 8 bits. None is a range that cannot be known.

    Left to itself, Pillow would clip 16-bit values to white, and round fractions to black.
    """
    values = np.asarray(image)
    if white is not None and 1 < white < values.max():
        warnings.warn(f"Some images are brighter than any training image's {white}, and are clipped.", stacklevel=1)
        values = np.minimum(values, white)
    if white is None or not 0 <= values.min() <= values.max() <= white:
        raise UnreadableImage(
            f"The image {name} has 32-bit values with no fixed range. Save it with 8 or 16 bits, or floats from 0 to 1."
        )
    return Image.fromarray((values * (255 / white)).round().astype(np.uint8))


def is_image(path: str) -> bool:
    """Return whether a file's name is that of an image."""
    return path.lower().endswith(_EXTENSIONS)
