"""Print the figures of docs/grading.md: `python experiments/grading.py DATA_FOLDER`."""

import argparse
import random
import re
import time
from pathlib import Path

from math_verify import parse, verify

from rredcot.data.rows import Row
from rredcot.data.sources import File
from rredcot.grading.grader import Grader

RIVALS = 3


def boxed(answer: str) -> str:
    return f"\\boxed{{{answer}}}"


def gold_answers(folder: Path, grader: Grader) -> None:
    """Grade each gold answer against itself, and against other rows' answers."""
    print("| file | kept | dropped | itself | another row's |")
    print("|---|---|---|---|---|")
    accepted = []
    for path in sorted([*folder.glob("benchmarks/*"), *folder.glob("train/*")]):
        rows = File(path=str(path)).load()
        answers = [row.answer for row in rows.kept]
        distinct, draw = sorted(set(answers)), random.Random(0)
        pairs = [(a, b) for a in answers for b in draw.sample(distinct, RIVALS) if a != b]
        wrong = [(a, b) for a, b in pairs if grader.grade(boxed(b), a).correct]
        same = sum(grader.grade(boxed(a), a).correct for a in answers)
        print(
            f"| {path.relative_to(folder)} | {len(answers)} | {dict(rows.dropped) or 0} "
            f"| {same} | {len(wrong)} of {len(pairs)} |"
        )
        accepted += wrong
    print("Accepted, as (gold, given):", accepted)


def near_misses(folder: Path, grader: Grader) -> None:
    """Change the last digit of each gold answer that is more than a plain number."""
    rows = [row for path in folder.glob("benchmarks/*") for row in File(path=str(path)).load().kept]
    golds = sorted({row.answer for row in rows if re.search(r"[^-\d.]", row.answer)})
    pairs = [(a, re.sub(r"\d(?=\D*$)", lambda d: str((int(d[0]) + 1) % 10), a)) for a in golds]
    pairs = [(a, b) for a, b in pairs if a != b]
    accepted = [(a, b) for a, b in pairs if grader.grade(boxed(b), a).correct]
    print(f"One digit changed: {len(accepted)} of {len(pairs)} accepted: {accepted}")


def labelled(folder: Path, name: str) -> list[Row]:
    return [row for row, _ in File(path=str(folder / name)).every_row()]


def agreement(folder: Path, grader: Grader) -> None:
    for name, thinking_open in [
        ("grading/cases.jsonl", False),
        ("grading/faults.jsonl", False),
        ("grading/qwen_math_800.jsonl", False),
        ("traces/r1_distill_math.jsonl", True),
    ]:
        rows = labelled(folder, name)
        differ = [
            row.id
            for row in rows
            if grader.grade(row.completion or "", row.answer, thinking_open=thinking_open).correct
            != row.extra["is_correct"]
        ]
        print(f"{name}: {len(rows) - len(differ)} of {len(rows)} agree; the others: {differ}")


def speed(folder: Path) -> None:
    """Time both graders once started, each on answers that it has not seen."""
    rows = labelled(folder, "grading/qwen_math_800.jsonl")
    verify(parse(r"$\frac{1}{2}$"), parse(boxed("0.5")))
    start = time.perf_counter()
    for row in rows:
        verify(parse(f"${row.answer}$"), parse(row.completion or ""))
    print(f"plain math-verify: {time.perf_counter() - start:.2f} s for {len(rows)}")
    with Grader() as grader:
        grader.equivalent(r"\sqrt{4}", "2")
        for label, batch in [
            (f"{len(rows)} responses", [(row.completion or "", row.answer) for row in rows]),
            (f"a hang, deadline {grader.timeout} s", [(boxed("9^{9^{9^{9^{9}}}}-1"), "1")]),
            ("the answer after it", [(boxed(r"\sqrt{9}"), "3")]),
        ]:
            start = time.perf_counter()
            for completion, answer in batch:
                grader.grade(completion, answer)
            print(f"Grader, {label}: {time.perf_counter() - start:.2f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds benchmarks/, train/, grading/, traces/")
    folder = parser.parse_args().folder
    with Grader() as shared:
        gold_answers(folder, shared)
        near_misses(folder, shared)
        agreement(folder, shared)
        print("All statuses:", dict(shared.counts))
    speed(folder)
