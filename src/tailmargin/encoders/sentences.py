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


def text_model(model: str, network: Any, prefix: str | None) -> tuple[nn.Module, Batcher]:
    """A `prefix` of None is the model's own."""
    tokenizer = transformers.AutoTokenizer.from_pretrained(model, trust_remote_code=False)
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise ValueError("it has no tokenizer files")
    modules, settings, prompts = _modules(model), dict[str, Any](), dict[str, Any]()
    if modules:
        settings = hub.json_of(model, "sentence_bert_config.json") or {}
        with suppress(LocalEntryNotFoundError):  # offline, and most models have none
            prompts = hub.json_of(model, "config_sentence_transformers.json") or {}
    if prefix is None:
        named = (prompts.get("prompts") or {}).get(prompts.get("default_prompt_name"))
        prefix = named or "query: " * bool(_E5.search(model))
    # Models like RoBERTa number their positions from the padding token on.
    unused = getattr(getattr(network, "embeddings", None), "padding_idx", -1) + 1
    positions = (getattr(network.config, "max_position_embeddings", None) or 512) - unused
    limit = min(settings.get("max_seq_length") or tokenizer.model_max_length, positions if positions > 0 else 512)
    causal = any(name.endswith("ForCausalLM") for name in network.config.architectures or ())
    poolings, layers = ["lasttoken" if causal else "mean"], list[nn.Module]()
    for module in modules:
        kind, folder = module["type"].rpartition(".")[2], module["path"]
        if kind == "Pooling":
            poolings = _poolings(hub.json_of(model, f"{folder}/config.json"), prefix)
        elif kind in ("Dense", "Normalize"):
            layers.append(_dense(model, folder) if kind == "Dense" else _Unit())
        elif kind != "Transformer":
            raise ValueError(f"its {kind} module is not supported")
    body = _TextBody(network.get_encoder() if network.config.is_encoder_decoder else network, poolings, layers)
    return body, TextBatcher(tokenizer, limit, prefix, bool(settings.get("do_lower_case")))


def _modules(model: str) -> list[dict[str, str]]:
    try:
        return hub.json_of(model, "modules.json") or []
    except LocalEntryNotFoundError:
        warnings.warn(
            f"Hugging Face cannot be reached to ask how {model} pools its tokens, so it is read as a plain "
            "transformer. If it is a sentence-transformers model, run once with a network.",
            stacklevel=2,
        )
        return []


def _poolings(config: dict[str, Any], prefix: str) -> list[str]:
    flags = [key.removeprefix("pooling_mode_") for key, on in config.items() if "pooling_mode_" in key and on]
    given = config.get("pooling_mode") or [_OLDER_NAMES.get(flag, flag) for flag in flags] or "mean"
    names = [given] if isinstance(given, str) else given
    if set(names) - set(_POOLINGS) or (prefix and not config.get("include_prompt", True)):
        raise ValueError(f"its pooling, {config}, is not supported")
    return names if "pooling_mode" in config else sorted(names, key=list(_POOLINGS).index)


def _dense(model: str, folder: str) -> nn.Module:
    config = hub.json_of(model, f"{folder}/config.json")
    linear = nn.Linear(config["in_features"], config["out_features"], config["bias"])
    weights: Path | None = hub.file_of(model, f"{folder}/model.safetensors")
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
        self.model, self.poolings, self.after = network, poolings, nn.Sequential(*layers)
        if getattr(network, "pooler", None) is not None:
            network.pooler = None  # it is for pairs of sentences

    def forward(self, tokens: Tensor) -> Tensor:
        states = self.model(input_ids=tokens[:, 0], attention_mask=tokens[:, 1]).last_hidden_state
        return self.after(torch.cat([_POOLINGS[name](states, tokens[:, 1, :, None]) for name in self.poolings], dim=1))

    def extra_repr(self) -> str:
        return f"{self.poolings}{hub.settings_of(self.model)}"
