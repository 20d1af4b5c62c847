"""The arguments of every command."""

from argparse import ArgumentParser
from pathlib import Path

from tailmargin import __version__
from tailmargin.encoders.spec import DEFAULT_MODELS
from tailmargin.errors import GOALS
from tailmargin.tables.kinds import SETTABLE_KINDS


def build_parser() -> ArgumentParser:
    """Return the parser. Each command is run by the `main` of the module that has its name."""
    parser = ArgumentParser(
        prog="tailmargin",
        description="Classifiers for imbalanced data, with the error to expect for each class. "
        "For experiments and sweeps, see tailmargin-train.",
    )
    parser.add_argument("--version", action="version", version=f"tailmargin {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> ArgumentParser:
        return commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")

    _add_fit(command("fit", "train on your own table, texts or images"))
    _add_predict(command("predict", "write the predicted labels as CSV to standard output"))
    _add_evaluate(command("evaluate", "measure a model's errors on labelled data, beside those that it expected"))
    _add_check(command("check", "say whether unlabelled data is like the training data, and what to expect on it"))
    _add_export(command("export", "write a model as an ONNX graph, which a service can run without tailmargin"))
    _add_audit(command("audit", "write the doubtful labels, near copies and leaks as CSV"))
    _add_suggest(command("suggest", "write the rows, texts or images to label next, as a CSV file to fill in"))
    _add_advise(command("advise", "predict each method's errors, and what more labels would bring"))
    report = command("report", "write a table, plots and report.html from the runs under a folder")
    report.add_argument("folder", type=Path, metavar="DIR", help="the folder of a sweep, or any folder above runs")
    _add_force(report)
    _add_figure(command("figure", "draw a figure of the paper, with its numbers in a CSV file"))
    return parser


def _add_fit(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source",
        type=Path,
        metavar="SOURCE",
        help="a table (CSV, TSV, Excel, Parquet, Feather, JSON or .npz), or a folder with an image folder per class",
    )
    _add_further_files(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="MODEL", help="the file to write the model to")
    _add_force(parser)
    _add_keep_examples(parser)
    parser.add_argument(
        "--unlabelled",
        "--unlabeled",
        type=Path,
        nargs="?",
        const=True,
        metavar="POOL",
        help="also learn from this unlabelled table or folder; without POOL, from SOURCE's rows that have no label",
    )
    _add_requirement(parser)
    parser.add_argument("--plot", type=Path, metavar="PNG", help="the picture of operating points (default: MODEL.png)")
    _add_training_options(parser)
    _add_reading_options(parser)


def _add_predict(parser: ArgumentParser) -> None:
    _add_model(parser)
    parser.add_argument("source", type=Path, metavar="SOURCE", help="a table, or an image or a folder of them")
    parser.add_argument(
        "--probabilities", action="store_true", help="add each class's probability, at the shares of --priors"
    )
    parser.add_argument(
        "--coverage", metavar="C", help="add a set of classes that holds the true one this often, such as 0.9"
    )
    parser.add_argument("--unknown", metavar="LABEL", help="the label for rows that are like none of the classes")
    parser.add_argument(
        "--lose", metavar="SHARE", help="the share of ordinary rows that may get the --unknown label (default: 0.05)"
    )
    parser.add_argument(
        "--keep",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="columns to carry through, such as an id",
    )
    _add_reading_options(parser)


def _add_evaluate(parser: ArgumentParser) -> None:
    _add_model(parser)
    parser.add_argument(
        "source",
        type=Path,
        nargs="?",
        metavar="SOURCE",
        help="a table with labels, or a folder with a folder of images for each class (default: a run's own test set)",
    )
    parser.add_argument("--label", metavar="COLUMN", help="the column of class labels (default: as in training)")
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="PNG",
        help="the picture of operating points (default: in outputs/evaluation, or none with --json)",
    )
    _add_force(parser)
    parser.add_argument("--json", action="store_true", help="print JSON for scripts")
    _add_reading_options(parser)


def _add_check(parser: ArgumentParser) -> None:
    _add_model(parser)
    parser.add_argument("source", type=Path, metavar="SOURCE", help="a table or a folder of images, 20 or more")
    parser.add_argument("--json", action="store_true", help="print JSON for scripts")
    _add_reading_options(parser)
    parser.epilog = "The exit code is 3 if the data has shifted, and 0 if at most the classes' shares have changed."


def _add_export(parser: ArgumentParser) -> None:
    _add_model(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help="the .onnx file to write")
    _add_force(parser)
    _add_keep_examples(parser)


def _add_audit(parser: ArgumentParser) -> None:
    parser.add_argument("source", type=Path, metavar="SOURCE", help="a table or a folder of images, as for fit")
    _add_further_files(parser)
    _add_csv_out(parser)
    _add_training_options(parser)
    _add_reading_options(parser)


def _add_suggest(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source",
        type=Path,
        nargs="?",
        metavar="SOURCE",
        help="a table or a folder as for fit, which needs no labels yet",
    )
    _add_further_files(parser)
    parser.add_argument("--budget", required=True, metavar="N", help="how many rows to label")
    parser.add_argument(
        "--unlabelled",
        "--unlabeled",
        type=Path,
        nargs="?",
        metavar="POOL",
        help="the table or the folder of images to choose from (default: SOURCE's rows that have no label)",
    )
    _add_csv_out(parser)
    _add_training_options(parser)
    _add_reading_options(parser)


def _add_advise(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source", type=Path, nargs="?", metavar="SOURCE", help="a table or a folder of images, as for fit"
    )
    _add_further_files(parser)
    parser.add_argument("--budget", help="with SOURCE: how to share this many new labels between the classes")
    parser.add_argument("--target", type=float, help="say how many more examples bring the worst class to this error")
    parser.add_argument(
        "--plot", type=Path, metavar="PNG", help="with SOURCE: the picture (default: in outputs/advice)"
    )
    _add_force(parser)
    _add_keep_examples(parser)
    parser.add_argument("--json", action="store_true", help="print JSON for scripts")
    _add_training_options(parser)
    _add_reading_options(parser)
    mixture = parser.add_argument_group("the paper's model, in place of SOURCE")
    mixture.add_argument("--counts", nargs="+", help="training examples of each class")
    mixture.add_argument(
        "--signals",
        nargs="+",
        help="the squared length of a class mean times sqrt(dim), where the noise has length 1: one value, or one for "
        "each class. The paper uses 0.1 (hard) to 2 (easy)",
    )
    mixture.add_argument("--dim", help="the dimension (default: 1e5)")
    mixture.add_argument("--spectrum", help="the exponent a of the noise's eigenvalues j^-a (default: 0, the paper's)")
    mixture.add_argument("--noise", nargs="+", help="the noise's length: one value, or one for each class (default: 1)")
    mixture.add_argument(
        "--theory", choices=("full", "paper"), help="full (default) holds in any dimension, and paper is faster"
    )
    mixture.add_argument("--rho", help="the bias penalty of the rows with a bias (default: 1)")


def _add_figure(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="a figure's name, all, simulated, or list to see the names")
    parser.add_argument(
        "overrides", nargs="*", metavar="OVERRIDE", help="for figures that train, as for train.py: encoder=timm"
    )
    parser.add_argument(
        "--out", type=Path, default=Path("outputs/figures"), help="the folder to write to (default: %(default)s)"
    )
    _add_force(parser)
    parser.add_argument("--seeds", type=int, help="the number of seeds (default: the paper's)")
    parser.add_argument(
        "--gammas", type=float, nargs="+", help="the strengths to fine-tune with (default: 0 to 1 in quarters)"
    )
    subsets = (3, 4, 10)
    parser.add_argument(
        "--subsets",
        type=int,
        nargs="+",
        choices=subsets,
        default=subsets,
        help="the paper's subsets to fine-tune on, by their number of classes (default: all three)",
    )


def _add_csv_out(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="CSV", help="the file to write (default: standard output)")
    _add_force(parser)


def _add_keep_examples(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--keep-examples",
        action="store_true",
        help="keep training rows and rare categories in the model, which is then exact and as private as the data",
    )


def _add_device(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--device",
        help="where to encode texts and images: auto (the default), cpu, a GPU such as cuda:1, or several with commas",
    )


def _add_force(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--force", action="store_true", help="replace a file even if it is not this command's own unedited output"
    )


def _add_further_files(parser: ArgumentParser) -> None:
    parser.add_argument(
        "more", type=Path, nargs="*", metavar="FILE", help="further labelled rows, such as a filled-in file of suggest"
    )


def _add_model(parser: ArgumentParser) -> None:
    """Add the arguments that open a trained model."""
    parser.add_argument("model", type=Path, metavar="MODEL", help="the file of fit or of save, or the folder of a run")
    parser.add_argument("--encoder", metavar="PLACE", help="where the model's encoder is now, if it has moved")
    _add_device(parser)
    parser.add_argument("--trust", action="store_true", help="let someone else's model run the code that it names")
    _add_requirement(parser)


def _add_requirement(parser: ArgumentParser) -> None:
    """Add the options that say what the labels are to achieve. Those that are given replace a saved model's."""
    parser.add_argument(
        "--priors",
        metavar="P",
        help="how common the classes are: equal, training, or shares such as ok=0.95,fraud=0.05 "
        "(default: equal, unless the model was saved with others)",
    )
    parser.add_argument(
        "--max-error",
        action="append",
        default=[],
        metavar="CLASS=SHARE",
        help="bound a class's error, as in fraud=0.1; repeat it for several, or give none to drop the model's",
    )
    parser.add_argument("--confidence", metavar="C", help="the chance that all those bounds hold (default: 0.9)")
    parser.add_argument(
        "--cost",
        action="append",
        default=[],
        metavar="CLASS=COST",
        help="what an error on a class costs where others cost 1, at the shares of --priors or else of training; "
        "repeat it for several, or give none to drop the model's",
    )


def _add_training_options(parser: ArgumentParser) -> None:
    """Add the options that say what to train on, and how."""
    _add_device(parser)
    parser.add_argument("--label", metavar="COLUMN", help="the column of class labels")
    parser.add_argument(
        "--text",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a column of texts, to learn from in place of the others; repeat it for several",
    )
    parser.add_argument("--image", metavar="COLUMN", help="a column of image paths, to learn from in the same way")
    parser.add_argument(
        "--with-columns", action="store_true", help="use the other columns too, weighted against the texts or images"
    )
    parser.add_argument(
        "--kind",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN=KIND",
        help=f"how to read a column: {', '.join(SETTABLE_KINDS)} (default: as its cells show)",
    )
    parser.add_argument(
        "--encoder",
        metavar="MODEL",
        help=f"for images or texts: a Hugging Face name or a folder (default: {' or '.join(DEFAULT_MODELS.values())})",
    )
    parser.add_argument(
        "--size", type=int, metavar="PIXELS", help="the side of the images that the encoder sees (default: its own)"
    )
    parser.add_argument(
        "--ignore",
        nargs="+",
        action="extend",
        default=[],
        metavar="COLUMN",
        help="columns that are not features, such as an id",
    )
    parser.add_argument(
        "--group",
        metavar="COLUMN",
        help="rows that share this, such as a patient, are held out together; for images, folder means a class's "
        "subfolders; none takes every row as independent (default: look for near copies and time order)",
    )
    parser.add_argument(
        "--drop-label",
        nargs="+",
        action="extend",
        default=[],
        metavar="LABEL",
        help="leave out the examples that have these labels",
    )
    parser.add_argument(
        "--rank",
        default="auto",
        help="full for the exact kernel, or low or a number of landmarks to approximate it (default: by the size)",
    )
    parser.add_argument("--kernel", choices=("rbf", "linear"), default="rbf", help="the model's kernel (default: rbf)")
    parser.add_argument(
        "--scale",
        choices=("auto", "always", "never"),
        default="auto",
        help="whether to standardise the columns (default: if their scales differ)",
    )
    parser.add_argument(
        "--objective",
        choices=GOALS,
        default=GOALS[0],
        help="what to tune for; minimax is the worst class at any price "
        "(default: worst_class_error, which also minds the other classes)",
    )


def _add_reading_options(parser: ArgumentParser) -> None:
    """Add the options that settle what a table leaves in doubt."""
    parser.add_argument(
        "--encoding", help="a text table's encoding, such as cp1251, if it is not Unicode or Western European"
    )
    parser.add_argument(
        "--separator", help="what parts the cells of a text table, such as ; or tab, if that is in doubt"
    )
    parser.add_argument("--decimal", choices=(".", ","), help="the decimal mark, if the table leaves it in doubt")
    parser.add_argument(
        "--dates", choices=("dmy", "mdy"), help="how to read 01/02/2024, if the table leaves it in doubt"
    )
    parser.add_argument("--sheet", help="the sheet of an Excel file that has several")
