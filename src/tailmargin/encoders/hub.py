"""Files and weights of a Hugging Face model, by name or from a folder."""

import inspect
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import torch
import transformers
from huggingface_hub import errors, hf_hub_download, scan_cache_dir, try_to_load_from_cache

from tailmargin.encoders.encoder import quiet
from tailmargin.exceptions import InputError


@dataclass(frozen=True)
class HubModel:
    """The model `name`, which may be a folder, at the commit `revision` or else the latest.

    An `offline` one is read from the download cache, with no request to the hub.
    """

    name: str
    revision: str | None = None
    offline: bool = False

    @property
    def is_folder(self) -> bool:
        return Path(self.name).is_dir()

    def load(self, kind: Any, **arguments: Any) -> Any:
        """Return `kind.from_pretrained` of this model. No code from the hub is run."""
        return kind.from_pretrained(
            self.name,
            revision=self.revision or "main",
            local_files_only=self.offline,
            trust_remote_code=False,
            **arguments,
        )

    def file(self, name: str) -> Path | None:
        """Return the path of one of the model's files, or None if it has no such file. Raise if that is not known."""
        if self.is_folder:
            path = Path(self.name, name)
            return path if path.is_file() else None
        try:
            return Path(hf_hub_download(self.name, name, revision=self.revision, local_files_only=self.offline))
        except errors.EntryNotFoundError as error:
            # The cache has an entry that is not a path for a file that the hub is known to lack.
            if _status(error) == 404 or try_to_load_from_cache(self.name, name, revision=self.revision) is not None:
                return None
            raise

    def json(self, name: str) -> Any:
        """Return the content of one of the model's JSON files, or None if it has no such file."""
        path = self.file(name)
        return json.loads(path.read_text(encoding="utf-8")) if path else None

    def json_if_known(self, name: str) -> Any:
        """Return what `json` does, or None if the file is not cached and the hub cannot be asked."""
        try:
            return self.json(name)
        except errors.LocalEntryNotFoundError:
            return None

    def cached_commit(self) -> str | None:
        """Return the commit at which the download cache holds this model, or None if it does not."""
        if self.is_folder:
            return None
        try:
            config = try_to_load_from_cache(self.name, "config.json", revision=self.revision)
        except errors.HFValidationError:  # not the name of a model
            return None
        return Path(config).parent.name if isinstance(config, str) else None


def cached_commits(name: str) -> list[str]:
    """Return every commit of a model that the download cache holds, with the latest first."""
    try:
        repositories = scan_cache_dir().repos
    except errors.CacheNotFound:
        return []
    revisions = [
        each for repo in repositories if (repo.repo_type, repo.repo_id) == ("model", name) for each in repo.revisions
    ]
    return [each.commit_hash for each in sorted(revisions, key=lambda each: -each.last_modified)]


@contextmanager
def explained(model: str, key: str) -> Iterator[None]:
    """Name the cause of a failure to load `model`, which the setting `key` asked for."""
    if not Path(model).is_dir() and (Path(model).exists() or model.startswith((".", "/", "~"))):
        raise InputError(f"There is no folder {model}. Give {key} a model's name, or a folder from save_pretrained.")
    had_progress_bars = transformers.logging.is_progress_bar_enabled()
    transformers.logging.disable_progress_bar()
    try:
        with quiet():
            yield
    except InputError:
        raise
    except Exception as error:  # downloads, archives and configs fail with many types
        raise _explanation(error, model, key) from None
    finally:
        if had_progress_bars:
            transformers.logging.enable_progress_bar()


class HubRefusal(InputError):
    """The hub would not, or could not, give a model's files."""


class Unsupported(Exception):
    """A model with this `config` is of a kind that gives no features, for this `reason`."""

    def __init__(self, config: Any, reason: str) -> None:
        super().__init__(f"is a {architecture(config)}, which {reason}")


def architecture(config: Any) -> str:
    """Return the name of the class that a model was saved from."""
    return (getattr(config, "architectures", None) or [f"{getattr(config, 'model_type', 'text')} model"])[0]


def brief(error: Exception) -> str:
    return " ".join(str(error).split())[:200]


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _status(error: BaseException) -> int | None:
    """Return the HTTP status that the hub answered with, if it did."""
    for each in _causes(error):
        if isinstance(each, errors.HfHubHTTPError):
            return each.response.status_code
    return None


def _explanation(error: Exception, model: str, key: str) -> InputError:
    def caused_by(*kinds: type) -> bool:
        return any(isinstance(each, kinds) for each in _causes(error))

    if isinstance(error, Unsupported):
        return InputError(f"{model} {error}. Give {key} another model, or leave it out.")
    if caused_by(errors.GatedRepoError):
        return HubRefusal(f"{model} is gated. Accept its terms on Hugging Face, and run `hf auth login`.")
    if caused_by(errors.RevisionNotFoundError):
        return HubRefusal(f"Hugging Face no longer has that commit of {model}. Give {key} a folder that holds it.")
    if caused_by(errors.HFValidationError) or _status(error) in (401, 403, 404):
        return HubRefusal(
            f"{model} is not a folder, and Hugging Face has no such model. Check the spelling of {key}; "
            "a private model needs `hf auth login`."
        )
    if caused_by(errors.LocalEntryNotFoundError, errors.OfflineModeIsEnabled, errors.HfHubHTTPError):
        return HubRefusal(
            f"{model} is not in the download cache, and Hugging Face cannot be reached. Connect to the network "
            f"(with HF_HUB_OFFLINE unset), or give {key} a folder that holds the model."
        )
    reason = brief(error)
    return InputError(f"Cannot load {model} ({reason}). Give {key} an image or text model that transformers can load.")


def refuse_own_code(model: HubModel) -> None:
    """Refuse a model that brings its own code. transformers would load a stock architecture of the same name."""
    config = model.json_if_known("config.json") or {}
    if any(name.startswith(("AutoConfig", "AutoModel")) for name in config.get("auto_map") or {}):
        reason = "needs code of its own (its config has an auto_map), and such code is never run"
        raise Unsupported(SimpleNamespace(**config), reason)


def check_tokenizer(tokenizer: Any) -> None:
    if len(tokenizer) <= len(tokenizer.all_special_ids):
        raise ValueError("it has no tokenizer files")


def check_reads(config: Any, noun: str) -> None:
    """Refuse a model whose network does not take "images" or "texts"."""
    if type(config) not in transformers.MODEL_MAPPING:
        raise Unsupported(config, "has no network that transformers can load alone")
    networks: Any = transformers.MODEL_MAPPING[type(config)]
    forward = (networks[0] if isinstance(networks, tuple) else networks).forward
    if ("pixel_values" if noun == "images" else "input_ids") not in inspect.signature(forward).parameters:
        raise Unsupported(config, f"does not read {noun}")


def network_of(model: HubModel, kind: Any = transformers.AutoModel, restores_pooler: bool = False) -> Any:
    """Return the model's network as `kind` loads it, in single precision and with no layer left random.

    Classifiers are often published without their pooler, which is then removed. Some networks leave out a pooler that
    was published, unless one `restores_pooler`.
    """

    def load(**arguments: Any) -> tuple[Any, dict[str, Any]]:
        config = model.load(transformers.AutoConfig)
        return model.load(
            kind, config=config, dtype=torch.float32, use_kernels=False, output_loading_info=True, **arguments
        )

    network, report = load()
    has_spare_pooler = any("pooler." in name for name in report["unexpected_keys"])
    if restores_pooler and has_spare_pooler and "add_pooling_layer" in inspect.signature(type(network)).parameters:
        network, report = load(add_pooling_layer=True)
    missing = sorted(report["missing_keys"])
    needed = [name for name in missing if not name.startswith(("pooler.", "decoder.")) and "mask_token" not in name]
    if needed:
        raise Unsupported(network.config, f"cannot be loaded whole: its weights lack {needed[0]}")
    if any(name.startswith("pooler.") for name in missing):
        network.pooler = None
    return network.eval()


def settings_of(network: Any) -> str:
    """Return a network's config as text, without what says where and when it was loaded."""
    settings = network.config.to_dict().items()
    kept = [(key, str(value)) for key, value in settings if key[0] != "_" and key != "transformers_version"]
    return ascii(sorted(kept))
