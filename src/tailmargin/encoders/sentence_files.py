"""What a text model's sentence-transformers files ask for, and whether that is more than plain pooling."""

import warnings
from dataclasses import dataclass
from typing import Any

from huggingface_hub.errors import LocalEntryNotFoundError

from tailmargin.encoders.hub import HubModel

# The settings of each file that change nothing, with the values at which they do not. Any other must be empty or off.
_ANY: Any = object()
_PLAIN_TEXT = {"text": {"method": "forward", "method_output_name": "last_hidden_state"}}
_ON_THE_SENTENCE = {"module_input_name": "sentence_embedding", "module_output_name": "sentence_embedding"}
_PLAIN_MODEL = {
    **dict.fromkeys(("__version__", "prompts", "default_prompt_name", "similarity_fn_name"), _ANY),
    "model_type": "SentenceTransformer",
}
_PLAIN_MODULES = {
    "Transformer": {
        **dict.fromkeys(("max_seq_length", "do_lower_case"), _ANY),
        "transformer_task": "feature-extraction",
        "modality_config": _PLAIN_TEXT,
        "module_output_name": "token_embeddings",
    },
    "Pooling": dict.fromkeys(("word_embedding_dimension", "embedding_dimension", "include_prompt"), _ANY),
    "Dense": dict.fromkeys(("in_features", "out_features", "bias", "activation_function"), _ANY) | _ON_THE_SENTENCE,
    "Normalize": _ON_THE_SENTENCE,
}
POOLINGS = ("cls", "max", "mean", "mean_sqrt_len_tokens", "lasttoken")  # older files join several in this order
_OLDER_NAMES = {"cls_token": "cls", "max_tokens": "max", "mean_tokens": "mean"}


@dataclass(frozen=True)
class Module:
    """One step of a model, whose class has the dotted name `type`, with its files in `folder`."""

    type: str
    folder: str
    settings: dict[str, Any] | None

    @property
    def kind(self) -> str:
        return self.type.rpartition(".")[2]

    @property
    def poolings(self) -> list[str]:
        """The ways to pool that a Pooling module asks for, in either layout of its settings."""
        settings = self.settings or {}
        if given := settings.get("pooling_mode"):
            return [given] if isinstance(given, str) else given
        flags = [key.removeprefix("pooling_mode_") for key, on in settings.items() if "pooling_mode_" in key and on]
        names = [_OLDER_NAMES.get(flag, flag) for flag in flags] or ["mean"]
        return sorted(names, key=lambda name: POOLINGS.index(name) if name in POOLINGS else 0)

    def is_plain(self, model: HubModel) -> bool:
        if not self.type.startswith("sentence_transformers.") or self.kind not in _PLAIN_MODULES:
            return False
        if self.settings is None:
            return self.kind == "Normalize"
        settings = {key: value for key, value in self.settings.items() if not key.startswith("pooling_mode")}
        if not _are_plain(settings, _PLAIN_MODULES[self.kind]):
            return False
        if self.kind == "Pooling":
            return set(self.poolings) <= set(POOLINGS) and settings.get("include_prompt", True)
        if self.kind == "Dense":
            has_weights = model.file(f"{self.folder}/model.safetensors") is not None
            return has_weights and settings.get("activation_function", "").startswith("torch.nn.")
        return self.kind == "Normalize" or not self.folder


@dataclass(frozen=True)
class SentenceFiles:
    """The `modules` of a model in order, and its own `settings`. A bare transformer has none of either."""

    modules: list[Module]
    settings: dict[str, Any]

    @classmethod
    def of(cls, model: HubModel) -> "SentenceFiles":
        modules = []
        for entry in _listed_modules(model):
            is_transformer = entry["type"].endswith("Transformer")
            name = "sentence_bert_config.json" if is_transformer else "config.json"
            settings = model.json_if_known(f"{entry['path']}/{name}".lstrip("/"))
            modules.append(Module(entry["type"], entry["path"], settings))
        settings = model.json_if_known("config_sentence_transformers.json") if modules else None
        return cls(modules, settings or {})

    @property
    def default_prompt(self) -> str | None:
        return (self.settings.get("prompts") or {}).get(self.settings.get("default_prompt_name"))

    def are_plain(self, model: HubModel) -> bool:
        """Return whether they ask for one transformer, its pooling, and then only dense layers and normalisation."""
        kinds = [module.kind for module in self.modules]
        is_in_order = not kinds or (
            kinds[:2] == ["Transformer", "Pooling"] and set(kinds[2:]) <= {"Dense", "Normalize"}
        )
        has_plain_modules = is_in_order and all(module.is_plain(model) for module in self.modules)
        return has_plain_modules and _are_plain(self.settings, _PLAIN_MODEL)


def _are_plain(settings: dict[str, Any], plain: dict[str, Any]) -> bool:
    return all(plain[key] in (_ANY, value) if key in plain else not value for key, value in settings.items())


def _listed_modules(model: HubModel) -> list[dict[str, str]]:
    try:
        return model.json("modules.json") or []
    except LocalEntryNotFoundError:
        warnings.warn(
            f"Hugging Face cannot be reached to ask how {model.name} pools its tokens, so it is read as a plain "
            "transformer. If it is a sentence-transformers model, run once with a network.",
            stacklevel=2,
        )
        return []
