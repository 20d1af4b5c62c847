"""Files and weights of a Hugging Face model, by name or from a folder."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import transformers
from huggingface_hub import errors, hf_hub_download, try_to_load_from_cache

from tailmargin.encoders.encoder import quiet
from tailmargin.exceptions import InputError


@contextmanager
def explained(model: str, key: str) -> Iterator[None]:
    """Name the cause of a failure to load `model`, which the setting `key` asked for."""
    if not Path(model).is_dir() and (Path(model).exists() or model.startswith((".", "/", "~"))):
        raise InputError(f"There is no folder {model}. Give {key} a model's name, or a folder from save_pretrained.")
    bars = transformers.logging.is_progress_bar_enabled()
    transformers.logging.disable_progress_bar()
    try:
        with quiet():
            yield
    except InputError:
        raise
    except Exception as error:  # downloads, archives and configs fail with many types
        raise InputError(_cause(error, model, key)) from None
    finally:
        if bars:
            transformers.logging.enable_progress_bar()


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _status(error: BaseException) -> int | None:
    """What the hub answered, if it did."""
    return next((each.response.status_code for each in _chain(error) if isinstance(each, errors.HfHubHTTPError)), None)


def _cause(error: Exception, model: str, key: str) -> str:
    def has(*kinds: type) -> bool:
        return any(isinstance(each, kinds) for each in _chain(error))

    if has(errors.GatedRepoError):
        return f"{model} is gated. Accept its terms on Hugging Face, and run `hf auth login`."
    if has(errors.HFValidationError) or _status(error) in (401, 403, 404):
        return (
            f"{model} is not a folder, and Hugging Face has no such model. Check the spelling of {key}; "
            "a private model needs `hf auth login`."
        )
    if has(errors.LocalEntryNotFoundError, errors.OfflineModeIsEnabled, errors.HfHubHTTPError):
        return (
            f"{model} is not in the download cache, and Hugging Face cannot be reached. Connect to the network "
            f"(with HF_HUB_OFFLINE unset), or give {key} a folder that holds the model."
        )
    reason = " ".join(str(error).split())[:200]
    return f"Cannot load {model} ({reason}). Give {key} an image or text model that transformers can load."


def file_of(model: str, name: str) -> Path | None:
    """None if the model has no such file. Raises if that cannot be known."""
    if Path(model).is_dir():
        return path if (path := Path(model, name)).is_file() else None
    try:
        return Path(hf_hub_download(model, name))
    except errors.EntryNotFoundError as error:
        # The cache has an entry that is not a path for a file that the hub is known to lack.
        if _status(error) == 404 or try_to_load_from_cache(model, name) is not None:
            return None
        raise


def json_of(model: str, name: str) -> Any:
    return json.loads(path.read_text(encoding="utf-8")) if (path := file_of(model, name)) else None


def network_of(model: str, config: Any) -> Any:
    """In single precision, with no layer left random. Classifiers are often published without their pooler."""
    network, report = transformers.AutoModel.from_pretrained(
        model, config=config, dtype=torch.float32, use_kernels=False, trust_remote_code=False, output_loading_info=True
    )
    missing = sorted(report["missing_keys"])
    if random := [
        name for name in missing if not name.startswith(("pooler.", "decoder.")) and "mask_token" not in name
    ]:
        raise ValueError(f"its weights lack {random[0]}")
    if any(name.startswith("pooler.") for name in missing):
        network.pooler = None
    return network.eval()


def settings_of(network: Any) -> str:
    """Its config, without what says where and when it was loaded."""
    settings = network.config.to_dict().items()
    return ascii(
        sorted((key, str(value)) for key, value in settings if key[0] != "_" and key != "transformers_version")
    )
