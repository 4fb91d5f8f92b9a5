"""Labelled replies, by kind of fault."""

import json
from pathlib import Path

import pytest

HERE = Path(__file__).parent


def read_cases():
    """Return the cases of each kind, and those that are known to be misjudged."""
    kinds, known = {}, []
    for name in ("faults.jsonl", "false_rejects.jsonl"):
        for line in (HERE / name).read_text(encoding="utf-8").splitlines():
            row = json.loads(line)
            case = row["completion"], [row["answer"]], row["is_correct"]
            kinds.setdefault(row["kind"], []).append(case)
    for section in (HERE / "cases.txt").read_text(encoding="utf-8").split("\n## ")[1:]:
        kind, *lines = section.strip().split("\n")
        for line in lines:
            label, _, rest = line.partition(" ")
            golds, *replies = rest.split(" ¦ ")
            cases = known if label.startswith("?") else kinds.setdefault(kind, [])
            for reply in replies:
                reply = reply.replace("«", r"\boxed{").replace("»", "}").replace("¶", "\n")
                cases.append((reply, golds.split(" ‖ "), label.endswith("+")))
    return kinds, known


KINDS, KNOWN = read_cases()


@pytest.mark.parametrize("kind", KINDS)
def test_verdicts_are_as_labelled(grader, kind):
    differ = []
    for reply, golds, right in KINDS[kind]:
        for order in (golds, golds[::-1]):
            verdict = grader.grade_any(reply, order)
            if verdict.correct != right or verdict.status in ("error", "timeout"):
                differ.append((order, reply, verdict))
    assert differ == []


@pytest.mark.xfail(strict=True, reason="a known limit, which docs/grading.md gives")
@pytest.mark.parametrize(("reply", "golds", "right"), KNOWN)
def test_known_limits(grader, reply, golds, right):
    assert grader.grade_any(reply, golds).correct == right
