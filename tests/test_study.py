import shutil

from experiments.study.summary import summarise
from tests.cli.commands import ROOT


def test_the_published_tables_follow_from_the_per_seed_numbers(tmp_path):
    shutil.copy(ROOT / "experiments" / "results" / "study" / "curves.csv", tmp_path)
    page = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    rows = [line for line in summarise(tmp_path).splitlines() if line.startswith("| `")]
    assert len(rows) == 24
    assert all(row in page for row in rows)
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")
