"""An encoder's network as an ONNX graph, with what a service must do to prepare its inputs."""

import contextlib
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from tailmargin.checks import Array
from tailmargin.encoders.batchers import ByteBatcher, OfImages, TextBatcher
from tailmargin.encoders.encoder import Encoder, quiet
from tailmargin.encoders.pixels import described
from tailmargin.exceptions import InputError

_TEXTS = (
    "My card has not arrived.",
    "Seven kites drift over three sheep, and nobody on the hill minds them at all.",
    "Why?",
    "Please close the account, and send what is left to my other bank.",
    "The parcel came on Tuesday",
)
_TRACED = 2  # examples, so that the graph is tried on another number of them and of their tokens


@dataclass(frozen=True, eq=False)
class Traced:
    """The `graph` of an `encoder`. It takes the `tensors_of` some examples, as its `meaning` tells people.

    `examples` are made up to try it on.
    """

    encoder: Encoder
    graph: Any
    tensors_of: Callable[[Sequence[Any]], dict[str, Tensor]]
    examples: list[Any]
    meaning: str

    def arrays_of(self, examples: Sequence[Any]) -> dict[str, Array]:
        return {name: tensor.contiguous().numpy() for name, tensor in self.tensors_of(examples).items()}

    def features_of(self, examples: Sequence[Any]) -> Array:
        """Return the encoder's own features (n, width), in single precision."""
        with torch.no_grad():
            return self.encoder.body(self.encoder.batch(examples)).numpy()


class _Called(nn.Module):
    """The `body` as a function of separate tensors, which `call` passes on."""

    def __init__(self, body: nn.Module, call: Callable[..., Tensor]) -> None:
        super().__init__()
        self.body = body
        self.call = call

    def forward(self, tensors: tuple[Tensor, ...]) -> Tensor:
        return self.call(self.body, *tensors)


def traced(encoder: Encoder, source: str, opset: int) -> Traced:
    """Return the `encoder`'s graph in this `opset`, for any number of examples and of tokens.

    People are told to take any tokenizer from the `source`.
    """
    body: Any = encoder.body.cpu()
    batch = encoder.batch
    examples: list[Any] = list(_TEXTS)
    tensors_of: Callable[[Sequence[Any]], dict[str, Tensor]]
    if isinstance(batch, OfImages):
        examples = _made_up_images()
        meaning = f"RGB images, {described(batch)}"

        def tensors_of(images: Sequence[Any]) -> dict[str, Tensor]:
            return {"pixel_values": batch(images)}

        network = _Called(body, lambda body, pixels: body(pixels))
    elif isinstance(batch, TextBatcher):
        meaning = _tokens_described(source, batch.prefix, batch)

        def tensors_of(texts: Sequence[Any]) -> dict[str, Tensor]:
            return dict(zip(("input_ids", "attention_mask"), batch(texts).unbind(1)))

        network = _Called(body, lambda body, *tokens: body(torch.stack(tokens, 1)))
    else:
        assert isinstance(batch, ByteBatcher)
        meaning = _tokens_described(source, batch.prefix, batch.counter)

        def tensors_of(texts: Sequence[Any]) -> dict[str, Tensor]:
            return {name: each for name, each in body.tokenised(list(texts)).items() if isinstance(each, Tensor)}

        others, names = body.tokenised(examples), list(tensors_of(examples))
        network = _Called(body, lambda body, *tokens: body.of_tokens({**others, **dict(zip(names, tokens))}))

    first = {name: each.contiguous() for name, each in tensors_of(examples[-_TRACED:]).items()}
    free_axes = 1 if isinstance(batch, OfImages) else 2
    shapes = tuple(dict.fromkeys(range(min(each.ndim, free_axes)), torch.export.Dim.DYNAMIC) for each in first.values())
    try:
        with quiet(), warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            program = torch.onnx.export(
                network.eval(),
                (tuple(first.values()),),
                input_names=list(first),
                dynamic_shapes=(shapes,),
                opset_version=opset,
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        reason = " ".join(str(error.__cause__ or error).split())[:160]
        raise InputError(f"{encoder.name} cannot become a graph ({reason}). Serve it with tailmargin.load.") from None
    assert program is not None
    return Traced(encoder, program.model_proto.graph, tensors_of, examples, meaning)


def _made_up_images() -> list[Image.Image]:
    rng = np.random.default_rng(0)
    coarse = [Image.fromarray(rng.integers(256, size=(side, side, 3), dtype=np.uint8)) for side in (2, 4, 8, 16, 32)]
    return [image.resize((96, 80), Image.Resampling.BICUBIC) for image in coarse]


def _tokens_described(source: str, prefix: str, batch: TextBatcher | None) -> str:
    steps = [f"after the prefix {prefix!r}"] if prefix else []
    if batch is not None:
        steps += ["in lower case"] if batch.lower_case else []
        steps.append(f"cut at {batch.limit} tokens")
    return ", ".join([f"from the tokenizer of {source}, which a graph cannot hold", *steps])
