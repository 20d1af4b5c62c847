"""A text model that sentence-transformers runs itself, because it asks for more than plain pooling."""

import sys
from contextlib import redirect_stdout
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from tailmargin.encoders import hub
from tailmargin.encoders.batchers import Batcher, ByteBatcher, TextBatcher
from tailmargin.encoders.sentence_files import SentenceFiles


def library_model(model: hub.HubModel, files: SentenceFiles, prefix: str) -> tuple[nn.Module, Batcher]:
    """Return the module that gives the library's features with the prompt `prefix`, and what prepares its batches."""
    for module in files.modules:
        if not module.type.startswith("sentence_transformers."):
            raise ValueError(f"its module {module.type} is code of its own, which is never run")
    # The library fills in missing weights at random, and does not say so. Those differ between two loads.
    first_sums = _weight_sums(_loaded(model))
    network = _loaded(model)
    for name, total in _weight_sums(network).items():
        if total != first_sums[name]:
            raise ValueError(f"its weights lack {name}")

    tokenizer = getattr(network[0], "tokenizer", None)
    counter = None
    if isinstance(tokenizer, transformers.PreTrainedTokenizerBase):
        hub.check_tokenizer(tokenizer)
        counter = TextBatcher(tokenizer, min(network.max_seq_length or 2**20, 2**20), prefix, lower_case=False)
    return _LibraryBody(network, prefix, files), ByteBatcher(prefix, counter)


def _loaded(model: hub.HubModel) -> Any:
    with redirect_stdout(sys.stderr):  # predictions go to standard output
        from sentence_transformers import SentenceTransformer

        network = SentenceTransformer(
            model.name,
            device="cpu",
            revision=model.revision,
            local_files_only=model.offline,
            trust_remote_code=False,
            model_kwargs={"dtype": torch.float32},
        )
    transformer = getattr(network[0], "auto_model", None)
    pools_tokens = getattr(network[0], "module_output_name", None) == "token_embeddings"
    if transformer is not None and pools_tokens and getattr(transformer, "pooler", None) is not None:
        transformer.pooler = None  # it is not used, and often not published
    return network


def _weight_sums(network: nn.Module) -> dict[str, str]:
    return {name: repr(float(tensor.double().sum())) for name, tensor in network.state_dict().items()}


class _LibraryBody(nn.Module):
    """Takes the steps of the library's `encode` on a batch of `ByteBatcher`, and keeps the gradients."""

    def __init__(self, network: Any, prompt: str, files: SentenceFiles) -> None:
        super().__init__()
        self.model = network
        self.prompt = prompt
        self.files = files

    def forward(self, batch: Tensor) -> Tensor:
        from sentence_transformers.util import batch_to_device

        return self.of_tokens(batch_to_device(self.tokenised(ByteBatcher.texts_of(batch)), batch.device))

    def tokenised(self, texts: list[str]) -> Any:
        return self.model.preprocess(texts, prompt=self.prompt or None)

    def of_tokens(self, tokens: Any) -> Tensor:
        return self.model(tokens)["sentence_embedding"][:, : self.model.truncate_dim]

    def extra_repr(self) -> str:
        networks = [each for each in self.model.modules() if isinstance(each, transformers.PreTrainedModel)]
        template = getattr(getattr(self.model[0], "tokenizer", None), "chat_template", None)
        return f"{self.files}{list(map(hub.settings_of, networks))}{template}"
