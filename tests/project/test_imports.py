"""Imports run one way, and pass only through what a package marks as shared."""

import ast
import importlib
import sys

import pytest

from support.tools import ROOT, execute

FOLDERS = {
    "mtu_train": "training",
    "mtu_export": "export",
    "mtu_video": "runtime",
    "mtu_runtime": "runtime",
    "mtu_weights": "weights",
}


def imports_from_our_others(package):
    for path in (ROOT / FOLDERS[package] / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            found = []
            if isinstance(node, ast.Import):
                found = [(alias.name, None) for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and not node.level:
                found = [(node.module, alias.name) for alias in node.names]
            for module, name in found:
                if module.split(".")[0] in FOLDERS.keys() - {package}:
                    yield path.name, module, name


@pytest.mark.parametrize("package", FOLDERS)
def test_a_package_imports_only_what_those_below_it_share(package):
    below = list(FOLDERS)[list(FOLDERS).index(package) + 1 :]
    found = list(imports_from_our_others(package))
    assert bool(found) == bool(below)
    for file, module, name in found:
        assert module.split(".")[0] in below and "._" not in module, (file, module)
        assert name in importlib.import_module(module).__all__, (file, module, name)


def test_the_runtime_needs_nothing_from_the_export_extra():
    script = """if True:
        import importlib, sys
        sys.modules.update(dict.fromkeys(["torch", "cv2", "safetensors"]))
        for name in ("mtu_video._command.run", "mtu_runtime._commands.bench"):
            importlib.import_module(name)
        print("onnx" in sys.modules)
    """
    assert execute(sys.executable, "-c", script).strip() == b"False"
