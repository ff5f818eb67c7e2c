"""Build a TensorRT plan from an ONNX file and test it, with no PyTorch and from Python 3.10.

It is for JetPack 6, whose TensorRT serves only that Python. See docs/tensorrt.md.
"""

import argparse
import sys
from pathlib import Path

from mtu_runtime import MtuError
from mtu_runtime._core.console import notice
from mtu_runtime._core.files import is_plan, write_whole
from mtu_runtime._native.frames import check_size, padded_side
from mtu_runtime._onnx.model import read_onnx
from mtu_runtime.internal.plans import SizeRange, make_plan
from mtu_weights import DEFAULT_MODEL


def frame_size(text: str) -> tuple[int, int]:
    """The commands' own parser is in a layer that needs Python 3.11."""
    width, height = map(int, text.lower().split("x"))
    return width, height


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--model", type=Path, default=DEFAULT_MODEL, help="default: the shipped one"
    )
    parser.add_argument("--size", type=frame_size, required=True, help="the frames' WxH")
    parser.add_argument("--gpu", type=int, default=0)
    parser.add_argument("--no-plugin", action="store_true", help="match with standard operators")
    parser.add_argument("-o", "--output", type=Path, default=Path("engine.plan"))
    given = parser.parse_args()
    if not (is_plan(given.output) and given.output.parent.is_dir()):
        raise MtuError(f"-o is '{given.output}'. Give a name in .plan, in a folder that exists.")
    width, height = given.size
    check_size(width, height)
    sizes = SizeRange.only((padded_side(height), padded_side(width)))
    model = read_onnx(given.model).content
    made = make_plan(model, sizes, gpu=given.gpu, use_plugin=not given.no_plugin)
    write_whole(given.output, made.content)
    for message in (*made.notices, f"Wrote '{given.output}' for frames of {width}x{height}."):
        notice(message)


if __name__ == "__main__":
    try:
        main()
    except MtuError as error:
        notice(f"error: {error}")
        sys.exit(1)
