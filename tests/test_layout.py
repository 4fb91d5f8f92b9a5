import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "rredcot"
# Each may import only those before it.
LAYERS = [
    *(
        "errors",
        "settings",
        "files",
        "migrate",
        "identity",
        "internals",
        "models",
        "grading",
        "data",
        "demo",
        "rollout",
        "environments",
        "credit",
    ),
    *(
        "evaluation",
        "training",
        "planning",
        "analysis",
        "report",
        "runs",
        "config",
        "tasks",
        "launch",
        "run",
        "compare",
        "smoke",
    ),
]
# Where a library may be imported.
HOMES = {
    "hydra": {"run", "config", "compare", "smoke"},
    "omegaconf": {"run"},
    "trl": {"internals", "environments", "training", "planning"},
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


def test_no_two_types_share_a_name():
    texts = [path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")]
    class_or_alias = re.compile(r"^class ([A-Z]\w+)|^([A-Z][a-z]\w*) = (?!TypeVar)", re.M)
    names = Counter("".join(found) for text in texts for found in class_or_alias.findall(text))
    assert [name for name, count in names.items() if count > 1] == []


def test_the_core_seldom_says_any():
    folders = "credit", "training", "internals"
    files = [path for folder in folders for path in PACKAGE.glob(f"{folder}/**/*.py")]
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    uses = sum(isinstance(node, ast.Name) and node.id == "Any" for node in nodes)
    assert uses <= sum(path.read_text("utf-8").count("\n") for path in files) / 100
