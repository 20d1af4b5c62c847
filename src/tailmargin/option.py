"""An option of a config group, such as `loss=ma`, as a frozen dataclass."""

import inspect
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, fields
from pkgutil import resolve_name
from typing import Any, ClassVar

from tailmargin.checks import choice
from tailmargin.exceptions import InputError


def key(check: Callable[..., Any], *arguments: Any, optional: bool = False, **limits: Any) -> Any:
    """Return a dataclass field whose value becomes `check(name, given, *arguments, **limits)`.

    An `optional` field may be null, and is then not checked.
    """

    def checked(name: str, value: Any) -> Any:
        return None if optional and value is None else check(name, value, *arguments, **limits)

    return field(metadata={"check": checked})


def flag() -> Any:
    """Return a dataclass field that must be true or false."""
    return key(choice, (True, False))


@dataclass(frozen=True, kw_only=True)
class Option:
    """An option of a config group, whose fields are the keys of its YAML file.

    A field called `arguments` takes all other keys. A subclass is chosen by a `name` among its own `names`, or for a
    user's part by the presence of its `marker` key.
    """

    section: ClassVar[str]  # the config group
    names: ClassVar[tuple[str, ...]] = ()
    marker: ClassVar[str | None] = None

    name: str

    def __post_init__(self) -> None:
        for declared in fields(self):
            if check := declared.metadata.get("check"):
                value = check(f"{self.section}.{declared.name}", getattr(self, declared.name))
                object.__setattr__(self, declared.name, value)

    def idle_keys(self) -> dict[str, str]:
        """Return the keys that the others leave without effect, each with the cause and the fix."""
        return {}

    def __str__(self) -> str:
        return f"{self.section}={self.name}"


def import_from(folder: str | None) -> None:
    """Let users' own parts be found in the folder that a run was started from."""
    if folder and folder not in sys.path:
        sys.path.append(folder)


def user_function(name: str, path: Any) -> Callable[..., Any]:
    """Return the function at the dotted `path`, from an installed package or the working folder.

    `name` is the config key that gave the path, for messages.
    """
    if "" not in sys.path:
        sys.path.append("")
    try:
        return resolve_name(path)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot import {name}={path} ({error}). Give module.function, importable from here."
        ) from None


def part(name: str, value: Any, options: Collection[Any]) -> Any:
    """Return `value`, which is one of the `options` or a mapping that names a user's own part."""
    if isinstance(value, Mapping) and isinstance(value.get("_target_"), str):
        return value
    if isinstance(value, Mapping) or value not in list(options):
        names = ", ".join(str(option).lower() for option in options)
        raise InputError(f"{name} must be one of {names}, or a mapping with a _target_; got {value!r}.")
    return value


def parameters_of(name: str, node: Mapping[str, Any]) -> Collection[str]:
    """Return the names of the parameters of the target in `node`, the value of the config key `name`."""
    return _signature(name, node).parameters.keys()


def _signature(name: str, node: Mapping[str, Any]) -> inspect.Signature:
    return inspect.signature(user_function(f"{name}._target_", node.get("_target_")))


def build_target(name: str, node: Mapping[str, Any], *first: Any, **offered: Any) -> Any:
    """Return what Hydra's `instantiate` builds from `node`, the value of the config key `name`.

    The target is given the arguments `first`, and those of `offered` that it names and `node` does not set.
    """
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate

    signature = _signature(name, node)
    try:
        build = instantiate(dict(node), _partial_=True, _convert_="all")
    except InstantiationException as error:
        raise InputError(f"Cannot build {name}: {' '.join(str(error).split())}") from None
    wanted = {key: value for key, value in offered.items() if key in signature.parameters and key not in node}
    try:
        signature.bind(*build.args, *first, **build.keywords, **wanted)
    except TypeError as error:
        raise InputError(
            f"{name}._target_={node['_target_']} cannot be built from the keys of {name}: {error}."
        ) from None
    return build(*first, **wanted)
