"""Measure both verifiers, for docs/grading.md: `python experiments/grading.py DATA_FOLDER`.

The folder's files are not shipped. They come from:

    benchmarks/{aime24,minerva,olympiadbench}.jsonl   QwenLM/Qwen2.5-Math
    benchmarks/amc23.jsonl                            the same
    grading/qwen_math_800.jsonl                       the same
    benchmarks/aime25.jsonl                           NVIDIA-NeMo/Skills
    benchmarks/math500.json                           rasbt/reasoning-from-scratch
    benchmarks/gsm8k.jsonl, train/gsm8k.jsonl         openai/grade-school-math
    train/numina_cn_k12.jsonl                         the first 250 rows of NuminaMath-CoT's cn_k12
    traces/r1_distill_math.jsonl                      interp-reasoning/thought-anchors.com
    grading/{cases,faults,false_rejects}.jsonl        model-labelled; the last two are in tests/

`grading/` and `traces/` have a row for each response, with `answer`, `completion` and `is_correct`.
Tests read the same folder from `$RREDCOT_TEST_DATA`.
"""

import argparse
import json
import random
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from rredcot.cli.tasks.data import audit
from rredcot.data.sources import File, Preset
from rredcot.grading.grader import Grader
from rredcot.grading.math_verify import MathVerify
from rredcot.grading.verifier import BaseVerifier

RIVALS = 3
GOLD_FILES = ["benchmarks/*", "train/gsm8k.jsonl"]
# Right, and labelled wrong: `4:30 \text{ p.m.}` for `\text{4:30 p.m.}`, and 10000 for `10{,}000`.
MISLABELLED = {*(f"3/{n}" for n in range(8)), "72/7"}
TASK = re.compile(
    r"Simplify|Compute|Evaluate|Calculate|Expand|Factor|Express|Write|Convert|Rationalize"
)
FORMULA = re.compile(r"\$\$?([^$]+)\$|\\\[(.+?)\\\]|\\begin\{align\*\}(.+?)\\end", re.S)


class Case(NamedTuple):
    reply: str
    golds: tuple[str, ...]
    right: bool = True
    thinking_open: bool = False
    problem: str = ""


def boxed(answer: str) -> str:
    return f"\\boxed{{{answer}}}"


def records(path: Path) -> list[dict]:
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def labelled_sets(folder: Path) -> Iterator[tuple[str, list[Case]]]:
    """Published solutions are taken as right. Replies have their file's label."""
    for name in ["math500.json", "aime24.jsonl", "aime25.jsonl", "minerva.jsonl"]:
        yield name, solutions(folder / "benchmarks" / name)
    yield "olympiadbench.jsonl", solutions(folder / "benchmarks/olympiadbench.jsonl")
    yield "numina_cn_k12.jsonl", solutions(folder / "train/numina_cn_k12.jsonl")
    # Loading takes the `#### 18` off a solution, so these are read as they were published.
    gsm8k = records(folder / "benchmarks/gsm8k.jsonl") + records(folder / "train/gsm8k.jsonl")
    worked = [(r["answer"], r["answer"].split("####")[-1].strip(), r["question"]) for r in gsm8k]
    yield "gsm8k", [Case(text, (gold,), problem=question) for text, gold, question in worked]
    for path in [*sorted(folder.glob("grading/*.jsonl")), folder / "traces/r1_distill_math.jsonl"]:
        cases = []
        for row, _ in File(path=str(path)).every_row():
            right = row.extra["is_correct"] or ("qwen" in path.name and row.id in MISLABELLED)
            reply = row.completion or ""
            cases.append(Case(reply, row.answers, right, "r1" in path.name, row.problem))
        yield path.name, cases


def solutions(path: Path) -> list[Case]:
    rows = File(path=str(path)).load().kept
    return [Case(text, row.answers, problem=row.problem) for row in rows for text in row.solutions]


def errors(folder: Path, ours: Grader, library: MathVerify, show: bool) -> dict[str, Any]:
    """Count each verifier's false accepts and false rejects on each set."""
    found = {}
    for name, cases in labelled_sets(folder):
        mistakes = {each.name: {"false accepts": 0, "false rejects": 0} for each in (ours, library)}
        for reply, golds, right, thinking_open, problem in cases:
            a, b = (
                each.grade_row(reply, golds, problem=problem, thinking_open=thinking_open)
                for each in (ours, library)
            )
            for counts, verdict in zip(mistakes.values(), (a, b), strict=True):
                counts["false rejects" if right else "false accepts"] += verdict.correct != right
            if show and a.correct != b.correct:
                print(f"{golds}: {a} {b}\n    {reply[-300:]!r}")
        rights = sum(case.right for case in cases)
        found[name] = {"right": rights, "wrong": len(cases) - rights, **mistakes}
    return found


def wrong_answers(folder: Path, verifier: BaseVerifier) -> dict[str, Any]:
    """Grade each gold against other rows' golds, and against itself with its last digit changed."""
    others, changed = [], []
    for path in sorted(path for files in GOLD_FILES for path in folder.glob(files)):
        golds = sorted({row.answer for row in File(path=str(path)).load().kept})
        draw = random.Random(0)
        others += [(a, b) for a in golds for b in draw.sample(golds, RIVALS) if a != b]
        for gold in golds:
            near = re.sub(r"\d(?=\D*$)", lambda digit: str((int(digit[0]) + 1) % 10), gold)
            if near != gold and re.search(r"[^-\d.]", gold):  # More than a plain number.
                changed.append((gold, near))
    return {
        label: {
            "pairs": len(pairs),
            "accepted": sum(verifier.grade(boxed(b), a).correct for a, b in pairs),
        }
        for label, pairs in [("another row's gold", others), ("last digit changed", changed)]
    }


def copying(folder: Path, verifier: BaseVerifier, show: bool) -> dict[str, Any]:
    """Box each formula of the problems that set a task, and count those where one is rewarded.

    A formula that is the gold's own text is no copy, but a right answer.
    """
    found = {}
    for path in [*sorted(folder.glob("benchmarks/*")), folder / "train/numina_cn_k12.jsonl"]:
        rows = [row for row in File(path=str(path)).load().kept if TASK.match(row.problem)]
        rewarded = 0
        for row in rows:
            formulas = {"".join(parts).strip(" \n.,") for parts in FORMULA.findall(row.problem)}
            copies = [
                formula
                for formula in sorted(formulas - set(row.answers))
                if verifier.grade_row(boxed(formula), row.answers, problem=row.problem).correct
            ]
            rewarded += bool(copies)
            if show and copies:
                print(f"{verifier.name} rewards {copies} for {row.answer}: {row.problem}")
        found[path.name] = {"problems": len(rows), "rewarded": rewarded}
    return found


def numina(folder: Path, verifiers: list[BaseVerifier]) -> dict[str, Any]:
    """Count what `task=data dataset=numina` reports of the real rows."""
    path = folder / "train/numina_cn_k12.jsonl"
    rows = Preset(repo="AI-MO/NuminaMath-CoT", split="train", path=str(path)).load()
    found: dict[str, Any] = {"kept": len(rows.kept), "dropped": dict(rows.dropped)}
    for verifier in verifiers:
        audited = audit(rows.kept, verifier)
        found[verifier.name] = {key: audited[key] for key in ("unreadable", "failing_solutions")}
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="holds benchmarks/, train/, grading/, traces/")
    parser.add_argument("--show", action="store_true", help="print where the verifiers disagree")
    options = parser.parse_args()
    with Grader() as strict, MathVerify() as plain:
        results = {
            "errors": errors(options.folder, strict, plain, options.show),
            "wrong answers": {v.name: wrong_answers(options.folder, v) for v in (strict, plain)},
            "copying": {v.name: copying(options.folder, v, options.show) for v in (strict, plain)},
            "numina": numina(options.folder, [strict, plain]),
        }
    print(json.dumps(results, indent=2))
