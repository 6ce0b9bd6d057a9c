"""The benchmarks take too long for the tests to run them, so their references to the package are checked instead.

That covers imports anywhere in a file, attributes of what is imported, the names that are patched, and the arguments of
calls. It cannot cover the attributes of an object that exists only when a benchmark runs. An imported name is taken to
mean the same throughout its file.
"""

import ast
import importlib
import inspect
import pkgutil
from pathlib import Path

import pytest

TESTS = Path(__file__).parent
BENCHMARKS = TESTS.parent / "benchmarks"
OWN_MODULES = {"hpc_hops", *(path.stem for folder in (BENCHMARKS, TESTS) for path in folder.glob("*.py"))}
PATCHERS = {"mock.patch.object", "wrapped"}  # These take an object and the name of one of its attributes.


def imported_names(tree):
    """Yield the line, the name that an import binds, what it is bound to, and what must exist, as dotted paths."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            for alias in node.names:
                path = f"{node.module}.{alias.name}"
                yield node.lineno, alias.asname or alias.name, path, path
        elif isinstance(node, ast.Import):
            for alias in node.names:
                top = alias.name.partition(".")[0]
                yield node.lineno, alias.asname or top, alias.name if alias.asname else top, alias.name


def resolved(path):
    """Return what a dotted path names. Raise ImportError or AttributeError if there is no such thing."""
    top, *rest = path.split(".")
    if top == "hpc_hops" and rest and rest[0] in importlib.import_module(top).__all__:
        return pkgutil.resolve_name(f"{top}:{'.'.join(rest)}")
    return pkgutil.resolve_name(path)


def broken_references(source):
    """Return a sentence for each reference to the project's own code that would fail."""
    tree = ast.parse(source)
    imports = [each for each in imported_names(tree) if each[2].partition(".")[0] in OWN_MODULES]
    bound = {name: target for _, name, target, _ in imports}

    def path_of(node):
        if isinstance(node, ast.Attribute) and (owner := path_of(node.value)):
            return f"{owner}.{node.attr}"
        return bound.get(node.id) if isinstance(node, ast.Name) else None

    references = [(line, path, None) for line, _, _, path in imports]
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            references.append((node.lineno, path_of(node), None))
        elif isinstance(node, ast.Call):
            references.append((node.lineno, path_of(node.func), node))
            if ast.unparse(node.func) in PATCHERS and (owner := path_of(node.args[0])):
                references.append((node.lineno, f"{owner}.{node.args[1].value}", None))

    faults = set()
    for line, path, call in references:
        if path is None:
            continue
        try:
            found = resolved(path)
            if call is not None:
                check_arguments(found, call)
        except (ImportError, AttributeError, TypeError) as error:
            faults.add(f"line {line}: {path}: {error}")
    return sorted(faults)


def check_arguments(function, call):
    """Raise TypeError unless the function takes the arguments of this call. Those that are unpacked are unknown."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # A built-in may have none.
        return
    places = [each for each in call.args if not isinstance(each, ast.Starred)]
    keys = {each.arg: each for each in call.keywords if each.arg}
    is_complete = len(places) + len(keys) == len(call.args) + len(call.keywords)
    (signature.bind if is_complete else signature.bind_partial)(*places, **keys)


@pytest.mark.parametrize("path", sorted(BENCHMARKS.glob("*.py")), ids=lambda path: path.stem)
def test_a_benchmark_refers_only_to_what_exists(path, monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    faults = broken_references(path.read_text())
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    "source",
    [
        "import hpc_hops.gone",
        "def measure():\n    from hpc_hops.gone import name",
        "def measure():\n    from hpc_hops.errors import gone",
        "import hpc_hops\nhpc_hops.gone()",
        "import hpc_hops\nhpc_hops.Result.gone",
        "from hpc_hops import errors as own\nmock.patch.object(own, 'gone', None)",
        "import hpc_hops\nhpc_hops.run(job, gone=1, **options)",
        "from oracles import error as gone\ngone(values)",
    ],
)
def test_a_broken_reference_is_found(source):
    assert broken_references(source)
    assert not broken_references("import hpc_hops\nhpc_hops.run(job, max_memory=1)")
