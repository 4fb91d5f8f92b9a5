import pytest

from tests.cli.commands import lines, summary
from tests.credit.test_prm import save_prm

pytestmark = pytest.mark.full


def test_the_scatter_has_each_traces_total_beside_its_outcome(cli, local, tmp_path):
    save_prm(tmp_path / "prm", own_code=False)
    run = cli("task=analysis", "analysis=prm", f"analysis.prm.path={tmp_path / 'prm'}", *local)
    points = [row for row in summary(run)["results"] if row["measure"] == "trace"]
    records = lines(cli("task=credit", *local, "logger=none", output="credit") / "credit.jsonl")
    assert [point["correct"] for point in points] == [True, False] * 3
    totals = [sum(record["delta"]) for record in records]
    assert [point["δ"] for point in points] == pytest.approx(totals, abs=1e-3)
