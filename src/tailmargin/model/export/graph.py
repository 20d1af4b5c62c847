"""Writes an ONNX graph one operator at a time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from tailmargin import __version__
from tailmargin.checks import Array
from tailmargin.exceptions import InputError

OPSET = 20  # the first that has regular expressions
OUTPUTS = ("label", "probabilities")
_IR_VERSION = 10
_MOST_BYTES = 2 * 10**9  # protobuf's limit, less room for the nodes
_ROWS = "rows"


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor in a `graph`. Its arithmetic adds nodes, and broadcasts as NumPy's does."""

    graph: "Graph"
    name: str

    def op(self, kind: str, *others: Any, **attributes: Any) -> "Value":
        return self.graph.op(kind, self, *others, **attributes)

    def __add__(self, other: Any) -> "Value":
        return self.op("Add", other)

    def __sub__(self, other: Any) -> "Value":
        return self.op("Sub", other)

    def __mul__(self, other: Any) -> "Value":
        return self.op("Mul", other)

    def __truediv__(self, other: Any) -> "Value":
        """Divide, and for whole numbers drop the remainder."""
        return self.op("Div", other)

    def __matmul__(self, other: Any) -> "Value":
        return self.op("MatMul", other)

    def cast(self, dtype: type) -> "Value":
        return self.op("Cast", to=_tensor_type(dtype))

    def column(self) -> "Value":
        """Return this vector (n,) as (n, 1)."""
        return self.op("Unsqueeze", [1])


@dataclass(frozen=True)
class Input:
    """What a graph is fed under this `name`, whose `meaning` is a few words for people. Its first axis is the rows."""

    name: str
    dtype: type
    shape: tuple[int | str, ...]
    meaning: str


class Graph:
    """A Python float among an operator's arguments is a double, and an int has 64 bits."""

    def __init__(self) -> None:
        self.inputs: list[Input] = []
        self._nodes: list[onnx.NodeProto] = []
        self._constants: dict[str, onnx.TensorProto] = {}
        self._outputs: list[onnx.ValueInfoProto] = []
        self._bytes = 0

    def input(self, name: str, dtype: type, shape: Sequence[int | str], meaning: str) -> Value:
        """Add an input with this `shape` for each row. A `name` that is taken gets an underscore."""
        while not name or name in OUTPUTS or name.startswith("/") or any(name == each.name for each in self.inputs):
            name = f"_{name}"
        self.inputs.append(Input(name, dtype, (_ROWS, *shape), meaning))
        return Value(self, name)

    def output(self, name: str, value: Value, dtype: type, shape: Sequence[int]) -> None:
        self._nodes.append(helper.make_node("Identity", [value.name], [name]))
        self._outputs.append(helper.make_tensor_value_info(name, _tensor_type(dtype), [_ROWS, *shape]))

    def reserve(self, size: int) -> None:
        """Refuse a graph that could not hold so many more bytes."""
        if self._bytes + size > _MOST_BYTES:
            raise InputError("This model needs over the 2 GB that an ONNX file holds. Fit a linear or a smaller one.")

    def constant(self, array: Any) -> Value:
        name = f"/constant/{len(self._constants)}"
        self._add_constant(numpy_helper.from_array(np.asarray(array), name))
        return Value(self, name)

    def op(self, kind: str, *arguments: Any, **attributes: Any) -> Value:
        names = [(each if isinstance(each, Value) else self.constant(each)).name for each in arguments]
        name = f"/{kind}/{len(self._nodes)}"
        self._nodes.append(helper.make_node(kind, names, [name], **attributes))
        return Value(self, name)

    def side_by_side(self, parts: Sequence[Value]) -> Value:
        return self.op("Concat", *parts, axis=1)

    def inlined(self, network: onnx.GraphProto, arguments: Mapping[str, Value]) -> Value:
        """Return the output of another graph on these `arguments`. Its weights are stored once, however often."""
        names = {name: value.name for name, value in arguments.items()}
        for weights in network.initializer:
            names[weights.name] = f"/network/{weights.name}"
            if names[weights.name] not in self._constants:
                self._add_constant(numpy_helper.from_array(numpy_helper.to_array(weights), names[weights.name]))
        prefix = f"/call/{len(self._nodes)}/"
        self._nodes += [_renamed(node, names, prefix) for node in network.node]
        return Value(self, prefix + network.output[0].name)

    def to_bytes(self, metadata: Mapping[str, str]) -> bytes:
        inputs = [
            helper.make_tensor_value_info(each.name, _tensor_type(each.dtype), each.shape, each.meaning)
            for each in self.inputs
        ]
        graph = helper.make_graph(self._nodes, "tailmargin", inputs, self._outputs, list(self._constants.values()))
        model = helper.make_model(
            graph,
            opset_imports=[helper.make_opsetid("", OPSET)],
            ir_version=_IR_VERSION,
            producer_name="tailmargin",
            producer_version=__version__,
        )
        helper.set_model_props(model, dict(metadata))
        return model.SerializeToString()

    def _add_constant(self, tensor: onnx.TensorProto) -> None:
        self.reserve(len(tensor.raw_data))
        self._bytes += len(tensor.raw_data)
        self._constants[tensor.name] = tensor


def _tensor_type(dtype: type) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(object if dtype is str else dtype))


def _renamed(node: onnx.NodeProto, names: Mapping[str, str], prefix: str) -> onnx.NodeProto:
    """Return a copy of a `node` whose values have these `names`, or else the `prefix`.

    It lacks the exporter's notes, which have the paths of source files.
    """

    def rename(old: Sequence[str]) -> list[str]:
        return [name and names.get(name, prefix + name) for name in old]

    renamed = helper.make_node(node.op_type, rename(node.input), rename(node.output), domain=node.domain)
    renamed.attribute.extend(node.attribute)
    return renamed


Feeds = dict[str, Array]  # arrays by the names of a graph's inputs
