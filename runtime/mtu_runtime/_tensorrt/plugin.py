"""The Python twin of plugins/tensorrt/plugin.cpp, with the same names, version and fields."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from .._cuda.kernels import launch_matching, workspace_bytes
from .._native.declarations import Operands
from .._native.model_format import (
    CELL,
    MATCH_WINDOW,
    PLUGIN_NAMESPACE,
    PLUGIN_VERSION,
    SEARCH_RADIUS,
)
from .library import tensorrt

_GEOMETRY = {
    name: np.array([value], np.int32)
    for name, value in (("cell", CELL), ("radius", SEARCH_RADIUS), ("window", MATCH_WINDOW))
}


@dataclass(frozen=True)
class _Kind:
    """The inputs are `images` floating-point tensors, then integer ones, with `first` last."""

    name: str
    matches: bool
    images: int
    detail: int
    turned: bool = False  # its images are linear H×W×C; see channels_last.py

    def planar(self, image: Any) -> tuple[Any, ...]:
        """The batch, channels, height and width."""
        return tuple(image[axis] for axis in ((0, 3, 1, 2) if self.turned else range(4)))


KINDS = {
    kind.name: kind
    for kind in (_Kind("CorrelationArgmaxWarp", True, 4, 2), _Kind("SharedWarp", False, 2, 0))
}
CHANNELS_LAST = "ChannelsLast"  # the suffix of a kind that takes H×W×C images


def register_plugins() -> None:
    """Register the Python plugins, unless the C++ ones are registered already."""
    registry = tensorrt().get_plugin_registry()
    present = {(creator.plugin_namespace, creator.name) for creator in registry.all_creators}
    for creator in creators():
        if (PLUGIN_NAMESPACE, creator.name) not in present:
            registry.register_creator(creator, PLUGIN_NAMESPACE)


@cache
def creators() -> list[Any]:
    """The plugins' creators. The cache also keeps them alive, which the registry does not."""
    trt = tensorrt()
    bases = (trt.IPluginV3, trt.IPluginV3OneCore, trt.IPluginV3OneBuild, trt.IPluginV3OneRuntime)

    def fields() -> Any:
        int32 = trt.PluginFieldType.INT32
        return trt.PluginFieldCollection(
            [trt.PluginField(n, v, int32) for n, v in _GEOMETRY.items()]
        )

    def sizes(kind: _Kind, leader: Any, shapes: Sequence[Any]) -> Operands:
        _, channels, height, width = kind.planar(shapes[kind.detail])
        return Operands(
            rows=height // CELL,
            columns=width // CELL,
            feature_channels=kind.planar(shapes[0])[1] if kind.matches else 0,
            detail_channels=channels,
            half=leader.type == trt.DataType.HALF,
            channels_last=kind.turned or leader.format == trt.TensorFormat.HWC8,
        )

    class Plugin(*bases):  # type: ignore[misc]
        def __init__(self, kind: _Kind) -> None:
            for base in bases:
                base.__init__(self)
            self.kind = kind
            self.plugin_name, self.num_outputs = kind.name, 1 + kind.matches
            self.plugin_namespace, self.plugin_version = PLUGIN_NAMESPACE, PLUGIN_VERSION

        def get_capability_interface(self, _: Any) -> Any:
            return self

        def clone(self) -> Any:
            return Plugin(self.kind)

        def attach_to_context(self, _: Any) -> Any:
            return self.clone()

        def get_fields_to_serialize(self) -> Any:
            return fields()

        def configure_plugin(self, inputs: Any, outputs: Any) -> None:
            """The kernels take every size as it comes."""

        def set_tactic(self, tactic: int) -> None:
            """The plugin has only one way to run."""

        def get_output_data_types(self, types: Sequence[Any]) -> list[Any]:
            return [types[0], trt.DataType.INT32][: self.num_outputs]

        def get_output_shapes(self, inputs: Sequence[Any], _: Any, builder: Any) -> list[Any]:
            displacement = trt.DimsExprs(inputs[0])
            _, _, displacement[2], displacement[3] = self.kind.planar(inputs[0])
            displacement[1] = builder.constant(2)
            return [trt.DimsExprs(inputs[self.kind.detail]), displacement][: self.num_outputs]

        def supports_format_combination(
            self, position: int, tensors: Sequence[Any], inputs: int
        ) -> bool:
            tensor, leader = tensors[position].desc, tensors[0].desc
            form, types, formats = (tensor.type, tensor.format), trt.DataType, trt.TensorFormat
            if self.kind.images <= position != inputs:
                return bool(form == (types.INT32, formats.LINEAR))
            if position:
                return bool(form == (leader.type, leader.format))
            if self.kind.turned:
                return bool(form == (types.HALF, formats.LINEAR))
            return form in (
                (types.FLOAT, formats.LINEAR),
                (types.HALF, formats.LINEAR),
                (types.HALF, formats.HWC8),
            )

        def get_workspace_size(self, inputs: Sequence[Any], _: Any) -> int:
            return workspace_bytes(sizes(self.kind, inputs[0].desc, [i.max for i in inputs]))

        def on_shape_change(self, inputs: Sequence[Any], _: Any) -> None:
            kind = self.kind
            batch, _, *size = kind.planar(inputs[kind.detail].dims)
            for index, tensor in enumerate(inputs[:-1]):
                is_image = index < kind.images
                _, channels, *sides = kind.planar(tensor.dims) if is_image else tensor.dims
                scale = 1 if index - kind.detail in (0, 1) else CELL
                if batch != 1 or [side * scale for side in sides] != size:
                    raise ValueError("Give one frame, with features a quarter of its size.")
                if kind.turned and is_image and channels % 8:
                    raise ValueError("Give channels in multiples of eight.")

        def enqueue(
            self,
            descriptions: Sequence[Any],
            _: Any,
            inputs: Sequence[int],
            outputs: Sequence[int],
            workspace: int,
            stream: int,
        ) -> None:
            kind = self.kind
            operands = sizes(kind, descriptions[0], [d.dims for d in descriptions])
            if kind.matches:
                operands.features = (inputs[0], inputs[1])
            operands.detail = (inputs[kind.detail], inputs[kind.detail + 1])
            operands.first, operands.warped, operands.workspace = inputs[-1], outputs[0], workspace
            operands.displacement = outputs[1] if kind.matches else inputs[2]
            launch_matching(operands, stream)

    class Creator(trt.IPluginCreatorV3One):  # type: ignore[misc,name-defined]
        def __init__(self, kind: _Kind) -> None:
            trt.IPluginCreatorV3One.__init__(self)
            self.kind, self.name, self.field_names = kind, kind.name, fields()
            self.plugin_namespace, self.plugin_version = PLUGIN_NAMESPACE, PLUGIN_VERSION

        def create_plugin(self, name: str, given: Any, phase: Any) -> Any:
            for field in given:
                if (
                    field.name in _GEOMETRY
                    and field.size
                    and field.data[0] != _GEOMETRY[field.name][0]
                ):
                    raise ValueError(
                        f"{field.name} is not the value that this MTU plugin computes with."
                    )
            return Plugin(self.kind)

    turned = [replace(k, name=k.name + CHANNELS_LAST, turned=True) for k in KINDS.values()]
    return [Creator(kind) for kind in (*KINDS.values(), *turned)]
