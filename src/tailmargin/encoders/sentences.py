"""A text model with the pooling, normalisation and prompt that sentence-transformers would give it.

Importing that library adds seconds to every command. So plain pooling, which most models ask for, is done here, and the
library is called for all else.
"""

import re
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

import torch
import transformers
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional
from transformers.models.auto.modeling_auto import MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES

from tailmargin.encoders import hub
from tailmargin.encoders.batchers import Batcher, TextBatcher
from tailmargin.encoders.sentence_files import Module, SentenceFiles
from tailmargin.encoders.sentence_library import library_model
from tailmargin.encoders.spec import EncoderSpec

_E5 = re.compile(r"(^|[\W_])e5-(small|base|large)(?!.*instruct)", re.IGNORECASE)
# Each takes the tokens' states and their mask, (texts, tokens, 1).
_POOLINGS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "cls": lambda states, mask: states[:, 0],
    "max": lambda states, mask: states.masked_fill(mask == 0, -torch.inf).amax(dim=1),
    "mean": lambda states, mask: (states * mask).sum(dim=1) / mask.sum(dim=1),
    "mean_sqrt_len_tokens": lambda states, mask: (states * mask).sum(dim=1) / mask.sum(dim=1) ** 0.5,
    "lasttoken": lambda states, mask: states[torch.arange(len(states)), mask.sum(dim=(1, 2)) - 1],
}


def text_model(model: hub.HubModel, spec: EncoderSpec) -> tuple[nn.Module, Batcher]:
    """Return the module that gives a text model's features, and what prepares its batches."""
    files = SentenceFiles.of(model)
    prefix = spec.prefix
    if prefix is None:
        is_e5 = _E5.search(model.name if spec.released else _own_name(model.name))
        prefix = files.default_prompt or ("query: " if is_e5 else "")
    if not spec.released and not files.are_plain(model):
        return library_model(model, files, prefix)

    config = model.load(transformers.AutoConfig)
    if hasattr(config, "vision_config"):
        raise hub.Unsupported(config, "pairs texts with images, and is not supported on texts")
    hub.check_reads(config, "texts")
    tokenizer = model.load(transformers.AutoTokenizer)
    hub.check_tokenizer(tokenizer)
    if not spec.released and not _is_plain_transformer(config, tokenizer, files):
        return library_model(model, files, prefix)
    return _pooled_model(model, files, tokenizer, prefix)


def _own_name(name: str) -> str:
    """Return a model's name without its owner or the folders above it. The download cache names it two folders up."""
    path = PurePath(name)
    return path.parent.parent.name.rpartition("--")[2] if path.parent.name == "snapshots" else path.name


def _is_plain_transformer(config: Any, tokenizer: Any, files: SentenceFiles) -> bool:
    """Return whether the network gives its tokens' states from their ids and their mask alone."""
    is_encoder_of_a_pair = config.model_type in MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES and (
        bool(files.modules) or not config.is_encoder_decoder
    )
    has_token_types = any(tokenizer("a").get("token_type_ids", ()))
    has_template = tokenizer.chat_template is not None
    return not (is_encoder_of_a_pair or has_token_types or has_template or hasattr(config, "is_causal"))


def _pooled_model(model: hub.HubModel, files: SentenceFiles, tokenizer: Any, prefix: str) -> tuple[nn.Module, Batcher]:
    network = hub.network_of(model)
    poolings = ["lasttoken" if hub.architecture(network.config).endswith("ForCausalLM") else "mean"]
    settings: dict[str, Any] = {}
    layers: list[nn.Module] = []
    for module in files.modules:
        if module.kind == "Transformer":
            settings = module.settings or {}
        elif module.kind == "Pooling":
            poolings = module.poolings
        else:
            layers.append(_dense(model, module) if module.kind == "Dense" else _Unit())
    limit = min(settings.get("max_seq_length") or tokenizer.model_max_length, _positions(network))
    body = _TextBody(network.get_encoder() if network.config.is_encoder_decoder else network, poolings, layers)
    return body, TextBatcher(tokenizer, limit, prefix, bool(settings.get("do_lower_case")))


def _positions(network: Any) -> int:
    """Return how many tokens the network has positions for. Models like RoBERTa count from the padding token on."""
    unused = getattr(getattr(network, "embeddings", None), "padding_idx", -1) + 1
    positions = (getattr(network.config, "max_position_embeddings", None) or 512) - unused
    return positions if positions > 0 else 512


def _dense(model: hub.HubModel, module: Module) -> nn.Module:
    settings = module.settings or {}
    linear = nn.Linear(settings["in_features"], settings["out_features"], settings["bias"])
    weights = load_file(str(model.file(f"{module.folder}/model.safetensors")))
    linear.load_state_dict({name.removeprefix("linear."): value for name, value in weights.items()})
    return nn.Sequential(linear, getattr(nn, settings["activation_function"].rpartition(".")[2])())


class _Unit(nn.Module):
    def forward(self, features: Tensor) -> Tensor:
        return functional.normalize(features, dim=1)


class _TextBody(nn.Module):
    def __init__(self, network: Any, poolings: list[str], layers: list[nn.Module]) -> None:
        super().__init__()
        self.model = network
        self.poolings = poolings
        self.after = nn.Sequential(*layers)
        if getattr(network, "pooler", None) is not None:
            network.pooler = None  # it is for pairs of sentences

    def forward(self, tokens: Tensor) -> Tensor:
        states = self.model(input_ids=tokens[:, 0], attention_mask=tokens[:, 1]).last_hidden_state
        return self.after(torch.cat([_POOLINGS[name](states, tokens[:, 1, :, None]) for name in self.poolings], dim=1))

    def extra_repr(self) -> str:
        return f"{self.poolings}{hub.settings_of(self.model)}"
