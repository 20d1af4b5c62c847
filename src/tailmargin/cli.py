"""The `tailmargin` command."""

import argparse
import json
import os
import sys
from importlib import import_module
from pathlib import Path

from tailmargin.encoders.defaults import DEFAULT_MODELS
from tailmargin.errors import OBJECTIVES
from tailmargin.exceptions import InputError
from tailmargin.process import Terminated
from tailmargin.terminal import plain_output


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="tailmargin", description="Learning under class imbalance. To train, see tailmargin-train."
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=text)

    advise = command(
        "advise", "each method's predicted errors, and what to label next: on your data or the paper's model"
    )
    advise.add_argument("source", type=Path, nargs="?", metavar="SOURCE", help="as for fit")
    advise.add_argument("--budget", help="with SOURCE: how to share this many new labels between the classes")
    advise.add_argument("--target", type=float, help="how many more examples bring the worst class to this error")
    advise.add_argument(
        "--plot", type=Path, metavar="PNG", help="with SOURCE: the picture (default: in outputs/advice)"
    )
    model = advise.add_argument_group("the paper's model, in place of SOURCE")
    model.add_argument("--counts", nargs="+", help="training examples of each class")
    model.add_argument(
        "--signals",
        nargs="+",
        help="the squared length of a class mean times sqrt(dim), where the noise has length 1: one value, or one for "
        "each class. The paper uses 0.1 (hard) to 2 (easy)",
    )
    model.add_argument("--dim", help="the dimension (default: 1e5)")
    model.add_argument("--rho", help="the bias penalty of the rows with a bias (default: 1)")

    command("report", "a table, plots and report.html from the runs under a folder").add_argument(
        "folder", type=Path, metavar="DIR"
    )

    evaluate = command("evaluate", "score a run's saved model again")
    evaluate.add_argument("run", type=Path, metavar="RUN")

    figure = command("figure", "draw a figure of the paper, with its numbers in a CSV file")
    figure.add_argument("name", metavar="NAME", help="a figure, all, simulated, or list")
    figure.add_argument(
        "overrides", nargs="*", metavar="OVERRIDE", help="for figures on images, as for train.py: encoder=timm"
    )
    figure.add_argument(
        "--out", type=Path, default=Path("outputs/figures"), help="the folder to write to (default: %(default)s)"
    )
    figure.add_argument("--seeds", type=int, help="in place of the paper's number of seeds")
    figure.add_argument(
        "--gammas", type=float, nargs="+", help="the strengths to fine-tune with (default: 0 to 1 in quarters)"
    )
    figure.add_argument(
        "--subsets",
        type=int,
        nargs="+",
        choices=(3, 4, 10),
        default=(3, 4, 10),
        help="the class subsets to fine-tune on",
    )

    fit = command("fit", "train on your own table, texts or images")
    fit.add_argument(
        "source",
        type=Path,
        metavar="SOURCE",
        help="a table (CSV, TSV, Excel, Parquet or .npz), or a folder with a folder of images for each class",
    )
    fit.add_argument("--out", type=Path, required=True, metavar="MODEL")

    predict = command("predict", "write the predicted labels as CSV to standard output")
    predict.add_argument("model", type=Path, metavar="MODEL")
    predict.add_argument("source", type=Path, metavar="SOURCE", help="a table, or an image or a folder of them")
    predict.add_argument("--encoder", metavar="MODEL", help="where the model's encoder is now, if it has moved")
    predict.add_argument("--probabilities", action="store_true", help="add each class's, if all were equally common")
    predict.add_argument(
        "--keep", nargs="+", default=[], metavar="COLUMN", help="columns to carry through, such as an id"
    )

    for each in (advise, fit):
        each.add_argument("--label", metavar="COLUMN", help="the column of class labels")
        each.add_argument("--text", metavar="COLUMN", help="a column of texts, to learn from in place of the others")
        each.add_argument(
            "--encoder",
            metavar="MODEL",
            help="for images or texts: a Hugging Face name or a folder "
            f"(default: {' or '.join(DEFAULT_MODELS.values())})",
        )
        each.add_argument(
            "--size", type=int, metavar="PIXELS", help="the side of the images that the encoder sees (default: its own)"
        )
        each.add_argument(
            "--ignore", nargs="+", default=[], metavar="COLUMN", help="columns that are not features, such as an id"
        )
        each.add_argument(
            "--group", metavar="COLUMN", help="rows that share this, such as a patient, are held out together"
        )
        each.add_argument(
            "--rank", default="auto", help="full for the exact kernel, or low or a number of landmarks for less"
        )
        each.add_argument("--kernel", choices=("rbf", "linear"), default="rbf")
        each.add_argument(
            "--scale",
            choices=("auto", "always", "never"),
            default="auto",
            help="whether to standardise the columns (default: if their scales differ)",
        )
        each.add_argument("--objective", choices=(*OBJECTIVES, "minimax"), default=OBJECTIVES[0])
    for each in (advise, evaluate):
        each.add_argument("--json", action="store_true", help="print JSON for scripts")
    for each in (advise, fit, predict):
        each.add_argument(
            "--encoding", help="of a text table, such as cp1251, if it is not Unicode or Western European"
        )
        # Its abbreviations, which --encoder would otherwise make ambiguous.
        each.add_argument(*("--encod"[:end] for end in range(3, 8)), dest="encoding", help=argparse.SUPPRESS)
        each.add_argument("--decimal", choices=(".", ","), help="the decimal mark, if the table leaves it in doubt")
        each.add_argument(
            "--dates", choices=("dmy", "mdy"), help="how to read 01/02/2024, if the table leaves it in doubt"
        )
        each.add_argument("--sheet", help="the sheet of an Excel file that has several")
    return parser


def _evaluate(options: argparse.Namespace) -> None:
    from tailmargin.launch.python import evaluate
    from tailmargin.report.summary import print_results

    results = evaluate(options.run)
    if options.json:
        print(json.dumps(dict(results), indent=1))
    else:
        print_results(results)


def main(arguments: list[str] | None = None) -> None:
    parser = _parser()
    options, rest = parser.parse_known_args(arguments)
    if rest and (options.command != "figure" or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    plain_output()
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")  # see launch/main.py
    try:
        if options.command == "evaluate":
            _evaluate(options)
        elif options.command == "report":
            import_module("tailmargin.report.write").write_report(options.folder)
        else:
            options.overrides = [*getattr(options, "overrides", []), *rest]
            import_module(f"tailmargin.commands.{options.command}").main(options)
    except BrokenPipeError:  # as in `tailmargin predict ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, OSError) as error:
        sys.exit(f"Error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
    except Terminated:  # while a figure's run was training
        sys.exit("Interrupted by SIGTERM. Repeat the command to continue.")


if __name__ == "__main__":
    main()
