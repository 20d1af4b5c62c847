"""The picture of operating points that `fit` and `evaluate` draw."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from tailmargin.exceptions import InputError
from tailmargin.output import Output
from tailmargin.report.style import save_as
from tailmargin.terminal import say, show


@dataclass(frozen=True)
class Picture:
    """Goes to `--plot`, or else to any `default` place, where it never stops the command that is doing the work."""

    options: Namespace
    default: Path | None

    def __post_init__(self) -> None:
        if (path := self.options.plot) is not None:
            if path.suffix != ".png":
                raise InputError(f"--plot must name a .png file, got {path}.")
            self._output.check(path)

    def draw(self, figure: Callable[[], Figure | None]) -> None:
        """Write the `figure`, if there is one, and say where."""
        path = self.options.plot or self.default
        if path is None:
            return
        if (drawn := figure()) is None:
            if self.options.plot is not None:
                warnings.warn("There is no picture, since no class has scores to rank beside others'.", stacklevel=2)
            return
        try:
            save_as(drawn, path, self._output)
        except (InputError, OSError) as error:
            if self.options.plot is not None:
                raise
            warnings.warn(f"There is no picture. {str(error).rstrip('.')}. --plot names another file.", stacklevel=2)
            return
        (say if getattr(self.options, "json", False) else show)(f"Picture: {path}")

    @property
    def _output(self) -> Output:
        return Output(self.options.command, self.options.force)
