import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "rredcot"
# Each may import only those before it.
LAYERS = [
    "errors",
    "settings",
    "files",
    "models",
    "grading",
    "data",
    "demo",
    "rollout",
    "environments",
    "credit",
    "evaluation",
    "training",
    "runs",
    "analysis",
    "report",
    "cli",
    "run",
    "compare",
    "smoke",
]
# Where a library may be imported.
HOMES = {
    "hydra": {"cli", "run"},
    "omegaconf": {"runs", "cli", "run"},
    "trl": {"environments", "training"},
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    files = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    assert files
    for path in files:
        for library, *rest in (name.split(".") for name in imports(path)):
            assert layer in HOMES.get(library, LAYERS), path
            if library == "rredcot":
                assert rest[0] in LAYERS[: LAYERS.index(layer) + 1], (path, rest)


def test_no_imports_form_a_circle():
    """Those inside functions and under TYPE_CHECKING count too."""
    modules = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
        if path.name != "__init__.py"
    }
    graph = {
        module: {each for name in imports(path) for each in (name, name.rpartition(".")[0])}
        & modules.keys()
        for module, path in modules.items()
    }
    assert set(TopologicalSorter(graph).static_order()) == modules.keys()
