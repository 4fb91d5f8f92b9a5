"""Labelled replies, by kind of fault."""

import json
from pathlib import Path

import pytest

from rredcot.grading.grader import shared_grader

HERE = Path(__file__).parent


def by_kind():
    kinds = {}
    for line in (HERE / "faults.jsonl").read_text(encoding="utf-8").splitlines():
        row = json.loads(line)
        case = row["completion"], row["answer"], row["is_correct"]
        kinds.setdefault(row["kind"], []).append(case)
    for section in (HERE / "cases.txt").read_text(encoding="utf-8").split("\n## ")[1:]:
        kind, *lines = section.strip().split("\n")
        for line in lines:
            gold, *replies = line[2:].split(" ¦ ")
            for reply in replies:
                reply = reply.replace("«", r"\boxed{").replace("»", "}").replace("¶", "\n")
                kinds.setdefault(kind, []).append((reply, gold, line[0] == "+"))
    return kinds


KINDS = by_kind()


@pytest.mark.parametrize("kind", KINDS)
def test_verdicts_are_as_labelled(kind):
    differ = []
    for reply, gold, right in KINDS[kind]:
        verdict = shared_grader().grade(reply, gold)
        if verdict.correct != right or verdict.status in ("error", "timeout"):
            differ.append((gold, reply, verdict))
    assert differ == []
