import gc
import json
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tests import quick_hydra

os.environ.update(
    HF_HUB_OFFLINE="1",
    HF_HUB_DISABLE_TELEMETRY="1",
    WANDB_MODE="offline",
    WANDB_ERROR_REPORTING="false",
    VLLM_NO_USAGE_STATS="1",
    VLLM_HOST_IP="127.0.0.1",
    GLOO_SOCKET_IFNAME="lo",
    OMP_NUM_THREADS="1",  # The models are tiny, and threads only wait for each other.
    THP_MEM_ALLOC_ENABLE="1",  # Huge pages for large tensors, such as vLLM's cache.
)
gc.set_threshold(50_000)  # At Python's 700, a sixth of the time of imports goes to collections.
quick_hydra.install()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]
os.environ.setdefault("RREDCOT_CACHE", str(ROOT / ".cache"))

# Each of the first two warms up a demo model, for which another worker's test would have to wait.
FIRST_FILES = ["test_install.py", "test_tools.py", "test_vllm.py", "test_docs.py"]


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(items):
    # Running the command line is slow. The quick tests keep its config and plain training.
    for item in items:
        if "cli" in item.fixturenames and item.path.name not in ("test_config.py", "test_train.py"):
            item.add_marker(pytest.mark.full)
    yield  # Here `-m` selects.
    # Workers take whole files, in order. With the slow ones first, they finish together.
    slow = {item.path for item in items if item.get_closest_marker("full")}
    first = {name: index for index, name in enumerate(FIRST_FILES)}
    items.sort(key=lambda item: (first.get(item.path.name, len(first)), item.path not in slow))


@pytest.fixture(scope="module", autouse=True)
def quick_collections():
    """Each training run collects garbage, and walking the libraries' objects takes a second."""
    gc.collect()
    gc.freeze()


def pytest_unconfigure():
    gc.unfreeze()  # Or Triton reports its frozen objects as leaks.


@pytest.fixture
def tmp_path(tmp_path):
    """Forget the modules that a test writes, since a later test may give one the same name."""
    yield tmp_path
    for path in tmp_path.glob("*.py"):
        if getattr(sys.modules.get(path.stem), "__file__", None) == str(path):
            del sys.modules[path.stem]


@pytest.fixture(scope="session")
def public_data():
    """The folder of public benchmark files, which are not ours to ship."""
    folder = Path(os.environ.get("RREDCOT_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set RREDCOT_TEST_DATA to a folder of public benchmark files")
    return folder


@pytest.fixture(scope="session")
def smollm2():
    path = ROOT / ".cache" / "SmolLM2-135M-Instruct"
    assert path.exists(), "run `make setup-full` first"
    return path


@pytest.fixture(scope="session")
def model_folder(tmp_path_factory):
    from tests import tiny

    return tiny.save(tmp_path_factory.mktemp("model"))


@pytest.fixture(scope="session")
def rows_file(tmp_path_factory):
    from tests.cli.commands import ROWS

    path = tmp_path_factory.mktemp("rows") / "rows.jsonl"
    path.write_text("".join(json.dumps(row) + "\n" for row in ROWS))
    return path


@pytest.fixture(scope="session")
def local(model_folder, rows_file):
    """Overrides for a tiny local model and file."""
    return ["model=hf", f"model.path={model_folder}", "dataset=file", f"dataset.path={rows_file}"]


@pytest.fixture(scope="session")
def small(local):
    """Overrides for a short training run with a gradient in every group."""
    return [
        *local,
        "reward=probability",
        "logger=none",
        "segmenter=entropy",
        "segmenter.max_segments=3",
        "model.prompt.user='{problem}'",
        "trainer.max_completion_length=8",
        "trainer.per_device_train_batch_size=4",
        "trainer.num_generations=2",
        "trainer.learning_rate=1e-3",
        "trainer.max_steps=2",
    ]


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Run the command line in this process and an empty folder. Returns the output folder."""
    from rredcot.run import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments, output="run"):
        monkeypatch.setattr(sys, "argv", ["rredcot", *map(str, arguments), f"output_dir={output}"])
        main()
        return tmp_path / output

    return run
