"""The engine imports no Dask, Zarr, xarray or pipeline, and does no I/O."""

import ast

import pytest

from support import ROOT

ALLOWED = {
    *("fieldmill_engine", "finufft", "llvmlite", "numba", "numpy", "pyfftw", "scipy"),
    *("abc", "collections", "copy", "dataclasses", "functools", "hashlib", "itertools", "math"),
    *("queue", "contextlib", "contextvars", "importlib", "threading", "typing", "unicodedata"),
    *("cmath", "enum", "gc", "inspect", "multiprocessing", "threadpoolctl", "warnings", "weakref"),
}
IO_CALLS = {"open", "print", "input", "load", "loadtxt", "save", "savetxt", "fromfile", "tofile"}


def violations(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names if each.name.split(".")[0] not in ALLOWED)
        elif isinstance(node, ast.ImportFrom) and str(node.module).split(".")[0] not in ALLOWED:
            yield node.module
        elif isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1] in IO_CALLS:
            yield ast.unparse(node.func)


@pytest.mark.parametrize("path", sorted(ROOT.glob("engine/**/*.py")), ids=lambda path: path.stem)
def test_the_engine_keeps_to_arrays(path):
    found = set(violations(path.read_text("utf-8")))
    emitted = {"builder.load", "self.builder.load"} if path.stem == "instructions" else set()
    assert found <= emitted


def test_no_module_imports_a_private_name():
    """Ruff finds private attributes, and import-linter holds the layers."""
    for path in (*ROOT.glob("engine/**/*.py"), *ROOT.glob("pipeline/**/*.py")):
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        names = [a.name for node in nodes if isinstance(node, ast.ImportFrom) for a in node.names]
        assert [name for name in names if name.startswith("_")] == [], path


def test_the_engine_has_few_loose_modules():
    assert len(list(ROOT.glob("engine/*/*.py"))) <= 5


def test_the_rule_catches_what_it_forbids():
    source = "import dask.array\ndef f():\n    from fieldmill import spec\n    np.save('a', 1)"
    assert list(violations(source)) == ["dask.array", "fieldmill", "np.save"]
