"""Start and finish a wandb run. wandb itself decides who is logged in, and where."""

import warnings
from contextlib import suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import wandb

from tailmargin.exceptions import InputError
from tailmargin.process import environment
from tailmargin.tracking.log import Destination

_FINISH_SECONDS = 120  # wandb's own default is to wait for ever
_unreachable: set[str] = set()  # servers that this process has waited for in vain


def _private(name: str) -> Any:
    """Return a function that wandb does not promise to keep, or None if this version lacks it."""
    try:
        return resolve_name(name)
    except (ImportError, AttributeError):
        return None


def _is_logged_in(settings: wandb.Settings) -> bool:
    """Return whether wandb has a key for its server, without asking the user or the server."""
    authenticate = _private("wandb.sdk.lib.wbauth:authenticate_session")
    if authenticate is not None:
        with suppress(TypeError):  # its arguments have changed
            return bool(authenticate(host=settings.base_url, source="tailmargin", prompt=False, update_session=False))
    # The public function comes second, since it rewrites the user's settings file and gives up if that says offline.
    return bool(wandb.login(prompt=False, verify=False))


def _users_settings() -> wandb.Settings:
    """Return the settings that `wandb login`, `wandb offline`, `wandb init` and the environment have made."""
    # The public function gives the same, but also starts wandb's service.
    setup = _private("wandb.sdk.wandb_setup:singleton") or wandb.setup
    try:
        return setup().settings
    except (ValueError, wandb.Error) as error:
        raise InputError(f"wandb's settings are not valid: {' '.join(str(error).split())[:300]}") from None


def wandb_mode(asked: str | None) -> str:
    """Return "online", "offline" or "disabled", given the mode that the config has `asked` for, if any.

    The mode is online only for someone who is logged in, so that a run never stops to ask for a key.
    """
    settings = _users_settings()
    if not asked and "mode" in settings.model_fields_set:
        asked = settings.mode
    if asked == "disabled":
        return "disabled"
    if asked in ("offline", "dryrun"):
        return "offline"
    try:
        login = _is_logged_in(settings)
    except wandb.Error as error:
        raise InputError(
            f"wandb's login is not valid ({error}). Run `wandb login`, or set logger.mode=offline."
        ) from None
    if asked and not login:
        raise InputError(
            "wandb is set to run online, but you are not logged in. Run `wandb login`, or set logger.mode=offline."
        )
    return "online" if login else "offline"


def start(to: Destination, folder: Path, group: str | None, tags: list[str], resumed: bool, **details: Any) -> Any:
    """Start a wandb run and return it. `details` are further arguments of `wandb.init`.

    If the server does not answer, the run is kept offline, with a warning.
    """
    settings = _users_settings()
    mode = wandb_mode(to.mode)
    configured_tags = to.tags or []
    if not isinstance(configured_tags, list):
        configured_tags = [configured_tags]
    all_tags = [*configured_tags, *(settings.run_tags or ()), *tags]
    details |= {
        "group": str(to.group or settings.run_group or group or "") or None,
        "tags": list(dict.fromkeys(map(str, all_tags))),
        "dir": folder,
        "reinit": "create_new",
    }
    if settings.sweep_id:  # `wandb agent` has chosen the id, the project and the entity
        details.pop("id", None)
    else:
        details |= {"project": to.project or settings.project or "tailmargin", "entity": to.entity}
    # The console's output, the machine's metadata and the program's path all name local folders.
    without_paths: dict[str, Any] = {
        "console": "off",
        "x_disable_meta": True,
        "program": Path(settings.program or "").name,
    }
    try:
        if mode == "online" and settings.base_url not in _unreachable:
            options = wandb.Settings(
                **without_paths, finish_timeout=settings.finish_timeout or _FINISH_SECONDS, finish_timeout_raises=True
            )
            try:
                return wandb.init(mode="online", resume="allow", settings=options, **details)
            except (wandb.errors.CommError, TimeoutError) as error:
                if not any(word in str(error).lower() for word in ("timed out", "timeout", "deadline", "connect")):
                    raise
                _unreachable.add(settings.base_url)
                details["id"] = f"{details.get('id') or settings.run_id}-offline"  # wandb holds on to the first id
        if mode == "online":
            warnings.warn(
                f"{settings.base_url} does not answer, so this run is offline. {_sync_advice(folder)}", stacklevel=2
            )
        # Offline means no network at all: wandb's system monitor and error reports would both use it.
        options = wandb.Settings(**without_paths, silent=True, x_disable_stats=True)
        with environment(WANDB_ERROR_REPORTING="false"):
            local_mode: Any = "offline" if mode == "online" else mode
            return wandb.init(mode=local_mode, resume="allow" if resumed else None, settings=options, **details)
    except wandb.Error as error:
        raise InputError(f"wandb could not start ({error}). Set logger.mode=offline or logger=csv.") from None


def finish(run: Any, folder: Path, exit_code: int) -> None:
    """Finish the wandb `run`. If the server does not take all of it, warn and say how to upload it from `folder`."""
    server = run.settings.base_url
    try:
        run.finish(exit_code=exit_code)
    except (wandb.Error, TimeoutError):
        _unreachable.add(server)
        warnings.warn(f"{server} did not take all of this run. {_sync_advice(folder)}", stacklevel=2)


def _sync_advice(folder: Path) -> str:
    return f"Upload it later with: wandb sync {folder}/wandb/*run-*"
