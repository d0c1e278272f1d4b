"""Every import keeps to the order of the layers, and enters another package by its door."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1] / "rtrdfo"
# Within a package, a part imports only from those before it.
ORDER = {
    "": "projections lp convex membership subproblem search run external bench nevergrad optuna report cli __main__",
    "search": "protocol problem archive local strategies driver",
    "search.local": "bfgs linearization surrogate trust_region merit noise_level evaluator state model steps "
    "derivatives models termination loop",
    "search.local.models": "quasi_newton interpolation kriging selection subspace stochastic bundle gauss_newton "
    "choice",
    "run": "status problem engine execute storage history opening minimize least_squares curve_fit profile "
    "optimizer internal",
}
APART = [("search.local.models", "search.local.steps"), ("run.storage", "run.execute")]
DOORS = {
    "search": ("protocol", "problem.region", "problem.lattice", "driver"),
    "run": ("internal",),
    "external": ("internal",),
    "lp": ("internal",),
    "subproblem": ("internal",),
    "membership": ("internal",),
    "convex": (),
}


def imports(source):
    """The dotted names within the package that a module imports, at any depth of its code."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[2] for alias in node.names if alias.name.startswith("rtrdfo."))
        elif isinstance(node, ast.ImportFrom) and (node.level or node.module.split(".")[0] == "rtrdfo"):
            assert not node.level, "relative imports hide the layer"
            yield from (f"{node.module}.{alias.name}".partition(".")[2] for alias in node.names)


def faults(module, source):
    for name in imports(source):
        parts, own = name.split("."), module.split(".")
        if parts[0].startswith("_"):  # the shared helpers, which are below every layer
            continue
        if own[0].startswith("_") and own[0] != "__main__":
            yield f"{module} is a shared helper, and imports {name}"
            continue
        if not (ROOT / parts[0]).is_dir() and not (ROOT / f"{parts[0]}.py").exists():
            parts = ["run", "internal", *parts]  # one of the names that `rtrdfo` exports
        depth = next((i for i, pair in enumerate(zip(parts, own, strict=False)) if pair[0] != pair[1]), None)
        if depth is None:
            continue
        if (order := ORDER.get(".".join(own[:depth]), "").split()) and order.index(parts[depth]) > order.index(
            own[depth]
        ):
            yield f"{module} imports {name}, which comes after it"
        if any(module.startswith(one) and name.startswith(other) for one, other in APART):
            yield f"{module} must not know {name}"
        if not depth and parts[0] in DOORS and len(parts) > 2 and ".".join(parts[1:-1]) not in DOORS[parts[0]]:
            yield f"{module} imports {name} past the door of its package"
        if not depth and any(part.startswith("_") for part in parts):
            yield f"{module} imports the private {name}"


def test_every_import_keeps_to_the_layers():
    files = [path for path in ROOT.rglob("*.py") if path != ROOT / "__init__.py"]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text("utf-8") for path in files}
    assert [fault for module, source in modules.items() for fault in faults(module, source)] == []


@pytest.mark.parametrize(
    ("module", "line"),
    [
        ("search.local.state", "from rtrdfo.search.local.derivatives.noise import measure_noise"),
        ("search.local.steps.line_search", "from rtrdfo.search.local.models.choice import survey"),
        ("search.driver", "from rtrdfo import minimize"),
        ("run.engine.run", "from rtrdfo.search.local.state import State"),
        ("cli.task", "def f():\n import rtrdfo.run.engine.run"),
        ("search.driver", "from rtrdfo.lp import _highs"),
    ],
)
def test_a_wrong_import_is_found(module, line):
    assert list(faults(module, line))


def test_each_folder_says_what_it_holds():
    assert all(ast.get_docstring(ast.parse(path.read_text("utf-8"))) for path in ROOT.rglob("__init__.py"))
