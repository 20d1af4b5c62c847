"""A text model with the pooling, normalisation and prompt that its sentence-transformers files ask for.

`AutoModel` ignores those files. Importing sentence-transformers to read them would add seconds to every command and
let it print among the predictions, so it is only what the tests compare with.
"""

import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
import transformers
from huggingface_hub.errors import LocalEntryNotFoundError
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional

from tailmargin.encoders import hub
from tailmargin.encoders.batchers import Batcher, TextBatcher

_E5 = re.compile(r"(^|[\W_])e5-(small|base|large)(?!.*instruct)", re.IGNORECASE)
# Each takes the tokens' states and their mask, (texts, tokens, 1). Several are joined in this order.
_POOLINGS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "cls": lambda states, mask: states[:, 0],
    "max": lambda states, mask: states.masked_fill(mask == 0, -torch.inf).amax(dim=1),
    "mean": lambda states, mask: (states * mask).sum(dim=1) / mask.sum(dim=1),
    "mean_sqrt_len_tokens": lambda states, mask: (states * mask).sum(dim=1) / mask.sum(dim=1) ** 0.5,
    "lasttoken": lambda states, mask: states[torch.arange(len(states)), mask.sum(dim=(1, 2)) - 1],
}
_OLDER_NAMES = {"cls_token": "cls", "max_tokens": "max", "mean_tokens": "mean"}


def text_model(model: hub.HubModel, network: Any, prefix: str | None) -> tuple[nn.Module, Batcher]:
    """Return the module that gives a text model's features, and what prepares its batches.

    A `prefix` of None is the model's own.
    """
    tokenizer = model.load(transformers.AutoTokenizer)
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise ValueError("it has no tokenizer files")
    modules = _modules(model)
    settings: dict[str, Any] = {}
    prompts: dict[str, Any] = {}
    if modules:
        settings = model.json("sentence_bert_config.json") or {}
        with suppress(LocalEntryNotFoundError):  # offline, and most models have none
            prompts = model.json("config_sentence_transformers.json") or {}
    if prefix is None:
        default_prompt = (prompts.get("prompts") or {}).get(prompts.get("default_prompt_name"))
        prefix = default_prompt or ("query: " if _E5.search(model.name) else "")

    is_causal = any(name.endswith("ForCausalLM") for name in network.config.architectures or ())
    poolings = ["lasttoken" if is_causal else "mean"]
    layers: list[nn.Module] = []
    for module in modules:
        kind = module["type"].rpartition(".")[2]
        if kind == "Pooling":
            poolings = _poolings(model.json(f"{module['path']}/config.json"), prefix)
        elif kind == "Dense":
            layers.append(_dense(model, module["path"]))
        elif kind == "Normalize":
            layers.append(_Unit())
        elif kind != "Transformer":
            raise ValueError(f"its {kind} module is not supported")
    limit = min(settings.get("max_seq_length") or tokenizer.model_max_length, _positions(network))
    body = _TextBody(network.get_encoder() if network.config.is_encoder_decoder else network, poolings, layers)
    return body, TextBatcher(tokenizer, limit, prefix, bool(settings.get("do_lower_case")))


def _positions(network: Any) -> int:
    """Return how many tokens the network has positions for. Models like RoBERTa count from the padding token on."""
    unused = getattr(getattr(network, "embeddings", None), "padding_idx", -1) + 1
    positions = (getattr(network.config, "max_position_embeddings", None) or 512) - unused
    return positions if positions > 0 else 512


def _modules(model: hub.HubModel) -> list[dict[str, str]]:
    """Return the steps that the model's sentence-transformers files list, of which a plain transformer has none."""
    try:
        return model.json("modules.json") or []
    except LocalEntryNotFoundError:
        warnings.warn(
            f"Hugging Face cannot be reached to ask how {model.name} pools its tokens, so it is read as a plain "
            "transformer. If it is a sentence-transformers model, run once with a network.",
            stacklevel=2,
        )
        return []


def _poolings(config: dict[str, Any], prefix: str) -> list[str]:
    """Return the keys of `_POOLINGS` that a Pooling module asks for, in either layout of its config."""
    flags = [key.removeprefix("pooling_mode_") for key, on in config.items() if "pooling_mode_" in key and on]
    given = config.get("pooling_mode") or [_OLDER_NAMES.get(flag, flag) for flag in flags] or "mean"
    names = [given] if isinstance(given, str) else given
    if set(names) - set(_POOLINGS) or (prefix and not config.get("include_prompt", True)):
        raise ValueError(f"its pooling, {config}, is not supported")
    return names if "pooling_mode" in config else sorted(names, key=list(_POOLINGS).index)


def _dense(model: hub.HubModel, folder: str) -> nn.Module:
    config = model.json(f"{folder}/config.json")
    linear = nn.Linear(config["in_features"], config["out_features"], config["bias"])
    weights: Path | None = model.file(f"{folder}/model.safetensors")
    if weights is None or config.get("use_residual"):
        raise ValueError("its Dense module is residual, or has no model.safetensors")
    linear.load_state_dict({name.removeprefix("linear."): value for name, value in load_file(weights).items()})
    return nn.Sequential(linear, getattr(nn, config["activation_function"].rpartition(".")[2])())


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
