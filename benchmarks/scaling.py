"""Time and peak memory from 360p to 4K, each size in a process of its own."""

import json
import subprocess
import tempfile
from pathlib import Path

SIZES = ("640x360", "1280x720", "1920x1080", "3840x2160")


def measure(model: Path, size: str, frames: int, *options: str) -> dict[str, float]:
    command = [
        "mtu-bench",
        str(model),
        "--size",
        size,
        "--frames",
        str(frames),
        "--device",
        "cpu",
        "--json",
        *options,
    ]
    return dict(json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL)))


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for precision in (["--fp16"], []):
            model = Path(folder) / "model.onnx"
            subprocess.run(["mtu-export", "-o", model, *precision], check=True, capture_output=True)
            print("FP16 file:" if precision else "FP32 file:")
            for size in SIZES:
                report = measure(model, size, 1 if size == SIZES[-1] else 3)
                each = 1e6 * report["median_ms"] / report["width"] / report["height"]
                print(
                    f"  {size:10}{each:6.0f} ns a pixel{report['peak_memory_mb']:7.0f} MB",
                    flush=True,
                )
        print(
            f"  {SIZES[1]} with "
            f"--no-native{measure(model, SIZES[1], 1, '--no-native')['peak_memory_mb']:7.0f} MB"
        )


if __name__ == "__main__":
    main()
