import sys

import pytest

from tests.cli.commands import ROOT, finish, summary


@pytest.mark.full
def test_the_wheel_runs_the_demo_from_an_empty_folder(tmp_path):
    """Its dependencies are this environment's; its own code and configs are the wheel's."""
    site, empty = tmp_path / "site", tmp_path / "empty"
    empty.mkdir()
    python = [sys.executable, "-m"]
    finish("build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT, program=python)
    finish("zipfile", "--extract", *tmp_path.glob("*.whl"), site, program=python)
    inside = {"cwd": empty, "env": {"PYTHONPATH": str(site)}}
    where = finish("-c", "import rredcot.run as r; print(r.CONF)", program=python[:1], **inside)
    assert where.strip() == str(site / "rredcot" / "conf")
    assert "qwen3_4b_numina" in finish("--help", **inside)
    output = finish(**inside)
    [run] = empty.glob("outputs/*/*")
    assert summary(run)["accuracy_after"] >= summary(run)["accuracy_before"] + 0.2
    assert "Warning" not in output
    assert "Accuracy after" in output
