"""Print the figures of docs/grading.md: `python experiments/grading.py DATA_FOLDER`."""

import argparse
import json
import random
import re
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rredcot.data.sources import File
from rredcot.grading.grader import Grader
from rredcot.grading.math_verify import MathVerify
from rredcot.grading.verifier import BaseVerifier

RIVALS = 3
GOLD_FILES = ["benchmarks/*", "train/gsm8k.jsonl"]
# Right, and labelled wrong: `4:30 \text{ p.m.}` for `\text{4:30 p.m.}`, and 10000 for `10{,}000`.
MISLABELLED = {*(f"3/{n}" for n in range(8)), "72/7"}


class Case(NamedTuple):
    reply: str
    golds: tuple[str, ...]
    right: bool = True
    thinking_open: bool = False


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
    yield "gsm8k", [Case(r["answer"], (r["answer"].split("####")[-1].strip(),)) for r in gsm8k]
    for path in [*sorted(folder.glob("grading/*.jsonl")), folder / "traces/r1_distill_math.jsonl"]:
        cases = []
        for row, _ in File(path=str(path)).every_row():
            right = row.extra["is_correct"] or ("qwen" in path.name and row.id in MISLABELLED)
            cases.append(Case(row.completion or "", row.answers, right, "r1" in path.name))
        yield path.name, cases


def solutions(path: Path) -> list[Case]:
    rows = File(path=str(path)).load().kept
    return [Case(solution, row.answers) for row in rows for solution in row.solutions]


def errors(folder: Path, ours: Grader, library: MathVerify, show: bool) -> None:
    """Print each verifier's false accepts and false rejects, and how often only it accepts."""
    print("| set | right | wrong | strict | math_verify | only strict | only math_verify |")
    print("|---|---|---|---|---|---|---|")
    for name, cases in labelled_sets(folder):
        verdicts: Counter[tuple[bool, bool, bool]] = Counter()
        for reply, golds, right, thinking_open in cases:
            a, b = (v.grade_any(reply, golds, thinking_open=thinking_open) for v in (ours, library))
            verdicts[right, a.correct, b.correct] += 1
            if show and a.correct != b.correct:
                print(f"{golds}: {a} {b}\n    {reply[-300:]!r}")
        rows = list(verdicts.elements())
        cells = [sum(right for right, _, _ in rows), sum(not right for right, _, _ in rows)]
        for column in (1, 2):
            mistakes = Counter(row[column] for row in rows if row[column] != row[0])
            cells.append(f"{mistakes[True]} / {mistakes[False]}")
        cells += [sum(a and not b for _, a, b in rows), sum(b and not a for _, a, b in rows)]
        print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)


def wrong_answers(folder: Path, verifier: BaseVerifier) -> None:
    """Grade each gold against other rows' golds, and against itself with its last digit changed."""
    others, changed, unread = [], [], 0
    for path in sorted(path for files in GOLD_FILES for path in folder.glob(files)):
        golds = sorted({row.answer for row in File(path=str(path)).load().kept})
        draw = random.Random(0)
        others += [(a, b) for a in golds for b in draw.sample(golds, RIVALS) if a != b]
        for gold in golds:
            near = re.sub(r"\d(?=\D*$)", lambda digit: str((int(digit[0]) + 1) % 10), gold)
            if near != gold and re.search(r"[^-\d.]", gold):  # More than a plain number.
                changed.append((gold, near))
        unread += sum(not verifier.can_read(gold) for gold in golds)
    for label, pairs in [("another row's gold", others), ("last digit changed", changed)]:
        accepted = [(a, b) for a, b in pairs if verifier.grade(boxed(b), a).correct]
        print(f"{verifier.name}, {label}: {len(accepted)} of {len(pairs)} accepted: {accepted[:9]}")
    print(f"{verifier.name}: {unread} golds unread; all statuses: {dict(verifier.counts)}")


def speed(folder: Path, verifier: BaseVerifier) -> None:
    """Time a verifier once started."""
    rows = records(folder / "grading/qwen_math_800.jsonl")
    verifier.equivalent(r"\sqrt{4}", "2")
    for label, batch in [
        (f"{len(rows)} responses", [(row["completion"], row["answer"]) for row in rows]),
        (f"a hang, deadline {verifier.timeout} s", [(boxed("9^{9^{9^{9^{9}}}}-1"), "1")]),
        ("the answer after it", [(boxed(r"\sqrt{9}"), "3")]),
    ]:
        start = time.perf_counter()
        for completion, answer in batch:
            verifier.grade(completion, answer)
        print(f"{verifier.name}, {label}: {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds benchmarks/, train/, grading/, traces/")
    parser.add_argument("--show", action="store_true", help="print where the verifiers disagree")
    arguments = parser.parse_args()
    with Grader() as strict, MathVerify() as plain:
        for each in (strict, plain):
            speed(arguments.folder, each)
        errors(arguments.folder, strict, plain, arguments.show)
        for each in (strict, plain):
            wrong_answers(arguments.folder, each)
