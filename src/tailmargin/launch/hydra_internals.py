"""Every use of `hydra._internal`. pyproject.toml holds Hydra to 1.3, whose public interface lacks these."""

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.utils import get_args_parser
from hydra.core.override_parser.types import Override


def jobs_of(overrides: list[Override]) -> list[list[str]]:
    """Return the overrides of each job that the default sweeper makes of the parsed `overrides`.

    They are worked out here because Hydra tells no callback of a job that never started.
    """
    return [job for batch in BasicSweeper.split_arguments(overrides, None) for job in batch]


def flags() -> dict[str, bool]:
    """Return each flag of Hydra's command line, with whether a value must follow it."""
    actions = get_args_parser()._actions
    return {flag: action.nargs is None for action in actions for flag in action.option_strings}
