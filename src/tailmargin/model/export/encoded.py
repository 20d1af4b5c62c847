"""The part of the graph that is a pretrained or fine-tuned network, beside any columns of a table."""

from typing import Any

import numpy as np

from tailmargin.checks import Array
from tailmargin.encoders.tracing import traced
from tailmargin.model.export.graph import OPSET, Feeds, Graph
from tailmargin.model.export.tables import Front, table_front
from tailmargin.model.readers.combined import CombinedReader
from tailmargin.model.readers.encoded import EncoderReader


def encoded_front(graph: Graph, reader: EncoderReader, typical: Array) -> Front:
    """Return the front for texts or images. Any other columns are tried on rows like the `typical` features (n, d)."""
    spec = reader.saved.spec
    source = spec.model if spec.revision else reader.encoder.name  # a name on the hub, but no folder's path
    network = traced(reader.encoder, source, OPSET)
    names = reader.columns if isinstance(reader, CombinedReader) else ("",)
    parts = []
    feeds: Feeds = {}
    cells: dict[str, Any] = {}
    for turn, name in enumerate(names):
        cells[name] = network.examples[turn:] + network.examples[:turn]
        meaning = network.meaning
        if not isinstance(reader, CombinedReader) and len(reader.columns) > 1:
            meaning += f". The columns {', '.join(reader.columns)} are joined by line breaks"
        arguments = {}
        for key, array in network.arrays_of(cells[name]).items():
            prefix = f"{name}." if len(names) > 1 else ""
            shape = array.shape[1:] if reader.noun == "images" else [f"{prefix}tokens"][: array.ndim - 1]
            arguments[key] = graph.input(prefix + key, array.dtype.type, shape, meaning)
            feeds[arguments[key].name] = array
        parts.append(graph.inlined(network.graph, arguments).cast(np.float64))

    own = [network.features_of(examples) for examples in cells.values()]
    if isinstance(reader, CombinedReader) and reader.others is not None:
        others = table_front(graph, reader.others.columns, typical[: len(own[0]), -reader.others.feature_count :])
        parts.append(others.features)
        feeds |= others.feeds
        own.append(others.expected)
    return Front(graph.side_by_side(parts), feeds, np.hstack(own))
