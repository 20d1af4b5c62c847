"""The labelled examples that `fit` and `advise` read: a table, a column of texts, or folders of images."""

from argparse import Namespace

import numpy as np

from tailmargin.auto.examples import Examples
from tailmargin.checks import Array, whole
from tailmargin.commands.options import dialect_of
from tailmargin.data.folder import load_classes
from tailmargin.data.labelled import read_labelled
from tailmargin.data.origin import Origin
from tailmargin.data.python_data import read_targets
from tailmargin.data.subfolders import folder_groups
from tailmargin.data.targets import Targets
from tailmargin.data.texts import Raw
from tailmargin.encoders.defaults import DEFAULT_MODELS
from tailmargin.encoders.devices import find_devices
from tailmargin.encoders.saved import SavedEncoder
from tailmargin.encoders.spec import EncoderSpec, located
from tailmargin.exceptions import InputError
from tailmargin.model.readers.encoded import EncoderReader
from tailmargin.spelling import FLAGS, quoted
from tailmargin.terminal import working

_COLUMN_OPTIONS = ("label", "text", "ignore")


def read_examples(options: Namespace) -> Examples:
    """Return the examples in the command's SOURCE. Texts and images are encoded on the way."""
    if not options.source.exists():
        raise InputError(f"There is no file or folder {options.source}. Check the path.")
    examples = _from_folder(options) if options.source.is_dir() else _from_table(options)
    if not options.drop_label:
        return examples
    names = examples.targets.classes
    if unknown := [label for label in options.drop_label if label not in names]:
        raise InputError(f"--drop-label names {unknown[0]!r}, which no example has. The labels are {quoted(names)}.")
    if len(names) - len(set(options.drop_label)) < 2:
        raise InputError("--drop-label leaves fewer than two classes. Drop fewer.")
    return examples.without(np.isin(names, options.drop_label))


def check_out(options: Namespace) -> None:
    """Refuse an `--out` that is a folder, or that would overwrite the SOURCE."""
    out = options.out
    if out.is_dir():
        raise InputError(f"--out {out} is a folder. Name a new file.")
    if out.exists() and options.source.exists() and out.samefile(options.source):
        raise InputError(f"--out {out} is the table itself. Name a new file.")


def _from_folder(options: Namespace) -> Examples:
    for name in _COLUMN_OPTIONS:
        if getattr(options, name):
            raise InputError(f"--{name} names a column, and {options.source} is a folder of images. Leave it out.")
    names, split = load_classes(options.source)
    images = split.inputs
    targets = Targets(np.array(names), split.labels, folder_groups(split, options.group, FLAGS))
    saved, features = _encode(images, options)
    reader = EncoderReader(saved, white=images.white)
    return Examples(features, reader, targets, Origin.of_files(split.indices, images.items))


def _from_table(options: Namespace) -> Examples:
    path = options.source
    if options.size is not None:
        raise InputError(f"--size is for a folder of images, and {path} is a table. Leave it out.")
    if options.encoder and options.text is None:
        raise InputError("--encoder needs the column of texts. Name it with --text COLUMN.")
    dialect = dialect_of(options, prose=bool(options.text))
    rows = read_labelled(path, options.label, dialect, options.ignore, options.text, options.group)
    targets, _ = read_targets(rows.y, rows.groups)
    if options.text is None:
        return Examples(rows.X, None, targets, rows.origin, rows.label)
    targets.check()  # before the encoding, which may be long
    saved, features = _encode(rows.texts, options)
    reader = EncoderReader(saved, column=rows.X.columns[0], choices=dialect.file_choices)
    return Examples(features, reader, targets, rows.origin, rows.label, texts=rows.texts.items)


def _encode(inputs: Raw, options: Namespace) -> tuple[SavedEncoder, Array]:
    """Return the record of the encoder that the options name, and its features (n, d) of `inputs`."""
    size = None if options.size is None else whole("--size", options.size)
    spec = EncoderSpec("hf", located(options.encoder or DEFAULT_MODELS[inputs.noun]), inputs.noun, size)
    with working(f"Loading {spec.model}"):
        encoder = spec.build("--encoder")
    return SavedEncoder.frozen(spec, encoder), encoder.features(inputs, find_devices(devices="auto"))
