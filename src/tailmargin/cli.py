"""The `tailmargin` command."""

import os
import sys
from importlib import import_module
from pathlib import Path

from tailmargin.commands.parser import build_parser
from tailmargin.encoders.devices import DEVICE_VARIABLE
from tailmargin.exceptions import InputError
from tailmargin.process import Terminated, environment
from tailmargin.terminal import fail, plain_output


def main(arguments: list[str] | None = None) -> None:
    parser = build_parser()
    options, rest = parser.parse_known_args(arguments)
    # argparse leaves over the positional arguments that follow a flag.
    are_positional = not any(word.startswith("-") for word in rest)
    if options.command == "figure" and are_positional:
        options.overrides += rest
    elif options.command == "evaluate" and options.source is None and len(rest) == 1 and are_positional:
        options.source = Path(rest[0])
    elif rest and are_positional and hasattr(options, "more"):
        paths = [path for path in (options.source, *options.more, *map(Path, rest)) if path is not None]
        options.source, *options.more = paths
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    plain_output()
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")  # see launch/main.py
    try:
        with environment(**({DEVICE_VARIABLE: options.device} if getattr(options, "device", None) else {})):
            import_module(f"tailmargin.commands.{options.command}").main(options)
    except BrokenPipeError:  # as in `tailmargin predict ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        fail(error)
    except MemoryError:
        fail("The memory ran out. Use fewer rows or columns, or a machine with more.")
    except KeyboardInterrupt:
        sys.exit(130)
    except Terminated:  # while a figure's run was training
        sys.exit("Interrupted by SIGTERM. Repeat the command to continue.")


if __name__ == "__main__":
    main()
