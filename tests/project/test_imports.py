"""Imports run one way, between packages and between the layers of each, with no circles."""

import ast
import graphlib
import importlib
import importlib.util
import re
import sys

import pytest

from support.tools import ROOT, execute

# A package may import those after it, and so may a layer. * stands for a package's loose modules.
FOLDERS = {
    "mtu_train": "training",
    "mtu_export": "export",
    "mtu_video": "runtime",
    "mtu_vapoursynth": "runtime",
    "mtu_runtime": "runtime",
    "mtu_weights": "weights",
}
LAYERS = {
    "mtu_train": "_commands _scoring _learning _synthesis _material",
    "mtu_export": "_exporting _checking *",
    "mtu_video": "_command _preview _live _workers _jobs _write _metadata _read _pixels",
    "mtu_runtime": "_commands _session _plan_building _tensorrt _cuda _onnx _native _core",
}
FACADES = ("internal", "_scripts")  # These stand above every layer.
SOURCES = {
    ".".join(path.relative_to(ROOT / folder).with_suffix("").parts): path
    for package, folder in FOLDERS.items()
    for path in (ROOT / folder / package).rglob("*.py")
}


def imports_of(module):
    """Each module of ours that it imports, with the name taken. Strings that name one count too."""
    for node in ast.walk(ast.parse(SOURCES[module].read_bytes())):
        found = []
        if isinstance(node, ast.Import):
            found = [(alias.name, None) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            origin = importlib.util.resolve_name(relative, module.rpartition(".")[0])
            for alias in node.names:
                is_module = f"{origin}.{alias.name}" in SOURCES
                found.append(
                    (f"{origin}.{alias.name}", None) if is_module else (origin, alias.name)
                )
        elif isinstance(node, ast.Constant) and node.value in SOURCES:
            found = [(node.value, None)]
        yield from (item for item in found if item[0].split(".")[0] in FOLDERS)


def imports_in(package):
    for module in SOURCES:
        if module.startswith(f"{package}."):
            yield from ((module, *item) for item in imports_of(module))


@pytest.mark.parametrize("package", FOLDERS)
def test_a_package_imports_only_what_those_below_it_share(package):
    below = list(FOLDERS)[list(FOLDERS).index(package) + 1 :]
    found = [item for item in imports_in(package) if item[1].split(".")[0] != package]
    assert bool(found) == bool(below)
    for file, module, name in found:
        assert module.split(".")[0] in below and "._" not in module, (file, module)
        assert name in importlib.import_module(module).__all__, (file, module, name)


@pytest.mark.parametrize("package", LAYERS)
def test_a_layer_imports_only_those_below_it(package):
    order = [*FACADES, "__init__", *LAYERS[package].split()]
    for module, imported, name in imports_in(package):
        if imported.split(".")[0] == package and (name or imported != package):
            layers = [f"{m}.__init__".split(".")[1] for m in (module, imported)]
            upper, lower = (order.index(layer if layer in order else "*") for layer in layers)
            assert upper <= lower, (module, imported)


def test_the_vapoursynth_filter_uses_only_the_public_library():
    used = {module for _, module, _ in imports_in("mtu_vapoursynth")}
    assert {module for module in used if not module.startswith("mtu_vapoursynth")} == {
        "mtu_runtime"
    }


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: {imported for imported, _ in imports_of(module)} for module in SOURCES}
    graph = {module: imported - {module} for module, imported in graph.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(SOURCES) > 100


def test_the_plugins_include_nothing_of_the_runtime():
    runtime = ROOT / "runtime" / "cpp"
    included = [
        (path.name, header)
        for path in (ROOT / "plugins").rglob("*.[ch]*")
        for header in re.findall(r'#include "(.*)"', path.read_text())
    ]
    folders = runtime, runtime / "include"
    assert included
    assert not [item for item in included if any((f / item[1]).exists() for f in folders)]


def modules_after_importing(*names, absent):
    script = f"""if True:
        import importlib, sys
        sys.modules.update(dict.fromkeys({absent!r}))
        for name in {names!r}:
            importlib.import_module(name)
        print(*sys.modules)
    """
    return execute(sys.executable, "-c", script).decode().split()


def test_running_needs_nothing_from_the_export_extra():
    commands = "mtu_video._command.run", "mtu_runtime._commands.bench"
    assert "onnx" not in modules_after_importing(*commands, absent=["torch", "cv2", "safetensors"])


def test_the_library_needs_nothing_of_the_application():
    assert "mtu_video" not in modules_after_importing("mtu_runtime", absent=["av", "typer"])
