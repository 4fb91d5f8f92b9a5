"""Finding finished runs on disk, and reading a score for each of their questions."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

import yaml

from rredcot.errors import RredcotError
from rredcot.evaluation.samples import UNGRADED, Sample, read_samples
from rredcot.evaluation.votes import credit, read_votes
from rredcot.files import read_json
from rredcot.identity import identity, with_defaults
from rredcot.settings import dotted

Grading = Literal["verifier", "judge", "strict", "math_verify"]
# (id, problem, answer): an id alone does not show that two runs saw the same question.
QuestionKey = tuple[str, str, str]


@dataclass(frozen=True)
class BenchmarkResult:
    """The mean score of each question's samples, and how many samples had no verdict."""

    scores: dict[QuestionKey, float]
    ungraded: int


@dataclass(frozen=True)
class Run:
    """A finished run. `config` is its identity and its judge; `before` is its start's results."""

    folder: Path
    seed: int
    name: str | None
    choices: dict[str, Any]
    config: dict[str, Any]
    hardware: str
    results: dict[str, BenchmarkResult]
    before: dict[str, BenchmarkResult]
    graded_by: frozenset[str] = frozenset()
    verifier: str = "strict"
    other_verifiers: tuple[str, ...] = ()
    overlap_notes: Sequence[str] = ()


def find_runs(roots: Sequence[Path], grading: Grading) -> tuple[list[Run], Counter[str]]:
    """Return the evaluated runs under `roots`, and how many others there are for each reason."""
    runs = []
    skipped: Counter[str] = Counter()
    for folder in sorted({folder for root in roots for folder in _run_folders(root)}):
        if not (folder / "summary.json").exists():
            skipped["unfinished"] += 1
            continue
        summary = read_json(folder / "summary.json")
        if not isinstance(summary, dict) or summary.get("task") not in ("train", "eval"):
            skipped["neither train nor eval"] += 1
        elif not isinstance(summary.get("samples"), str):
            skipped["not evaluated"] += 1
        elif grading == "judge" and not summary.get("verdicts"):
            skipped["not judged"] += 1
        elif grading not in ("verifier", "judge", *_verifiers(summary)):
            skipped[f"not graded by {grading}"] += 1
        else:
            runs.append(_read_run(folder, summary, grading))
    return runs, skipped


def overlap_notes(folder: Path) -> list[str]:
    """Return a sentence for each benchmark that shares questions with the run's training data."""
    data = read_json(folder / "provenance.json").get("data", {})
    overlap, fate = data.get("overlap", {}), "dropped from training"
    # A run that began without this record has trained on them.
    if "overlap" not in data and (folder / "summary.json").exists():
        overlap, fate = read_json(folder / "summary.json").get("overlap", {}), "also trained on"
    notes = [f"Questions of {name} {fate}: {len(ids)}." for name, ids in overlap.items()]
    return notes + [f"{name} is the training set." for name in data.get("not_held_out", ())]


def _verifiers(summary: Mapping[str, Any]) -> list[str]:
    """Return the run's own verifier, and then the others that have graded all its samples."""
    scores = [*summary.get("benchmarks", {}).values()] or [{}]
    others = [{name.partition("_by_")[2] for name in each.get("metrics", ())} for each in scores]
    return [scores[0].get("verifier", "strict"), *sorted(set.intersection(*others) - {""})]


def _run_folders(root: Path) -> Iterator[Path]:
    if not root.is_dir():
        raise RredcotError(f"{root} is not a folder. List run or sweep folders in report.runs.")
    for folder, children, files in os.walk(root):
        if "config.yaml" in files:
            yield Path(folder).resolve()
        children[:] = [name for name in children if not name.startswith((".", "checkpoint-"))]
        if "wandb" in children:  # It keeps a config.yaml of its own.
            children.remove("wandb")


def _read_run(folder: Path, summary: Mapping[str, Any], grading: Grading) -> Run:
    def results(samples: str, verdicts: str) -> dict[str, BenchmarkResult]:
        if not summary.get(samples) or (grading == "judge" and not summary.get(verdicts)):
            return {}
        votes = folder / summary[verdicts] if grading == "judge" else None
        # A run that does not name its grader may have asked a question several times.
        return _read_results(folder / summary[samples], votes, other, pooled=not graded_by)

    try:
        own, *others = _verifiers(summary)
        other = grading if grading in others else None
        config = with_defaults(yaml.safe_load((folder / "config.yaml").read_bytes()))
        benchmarks = summary.get("benchmarks", {}).values()
        graded_by = frozenset(each["graded_by"] for each in benchmarks if "graded_by" in each)
        return Run(
            folder=folder,
            seed=summary["seed"],
            name=summary["name"],
            choices=dict(summary["choices"])
            | {"verifier": summary["choices"].get("verifier", own)},
            config=identity(config) | dict(dotted({"judge": config.get("judge") or {}})),
            hardware=read_json(folder / "provenance.json")["hardware"],
            results=results("samples", "verdicts"),
            before=results("samples_before", "verdicts_before"),
            graded_by=graded_by,
            verifier=other or own,
            other_verifiers=tuple(others),
            overlap_notes=overlap_notes(folder),
        )
    except (AttributeError, KeyError, OSError, TypeError, yaml.YAMLError) as error:
        raise RredcotError(
            f"The run in {folder} is damaged ({type(error).__name__}: {error}). "
            "Restore its files, or leave it out of report.runs."
        ) from None


def _read_results(
    samples_path: Path, verdicts_path: Path | None, other_verifier: str | None, pooled: bool
) -> dict[str, BenchmarkResult]:
    for path in filter(None, [samples_path, verdicts_path]):
        if not path.is_file() or not path.stat().st_size:
            raise RredcotError(f"{path} is missing or empty. Restore it, or leave its run out.")
    samples = read_samples(samples_path)
    votes = None if verdicts_path is None else read_votes(verdicts_path)
    if other_verifier and any(other_verifier not in each.other_verifiers for each in samples):
        raise RredcotError(f"{samples_path} lacks some verdicts. Restore it, or leave its run out.")

    def score(sample: Sample) -> float:
        if votes is not None:
            return credit(votes.get(sample.key, []))
        return sample.is_correct_by(other_verifier) if other_verifier else sample.correct

    def is_ungraded(sample: Sample) -> bool:
        if votes is not None:
            return not votes.get(sample.key)
        status = sample.other_verifiers[other_verifier] if other_verifier else sample.status
        return status in UNGRADED

    ungraded = Counter(sample.benchmark for sample in samples if is_ungraded(sample))
    scores: dict[str, dict[QuestionKey, list[float]]] = defaultdict(lambda: defaultdict(list))
    for sample in samples:
        scores[sample.benchmark][sample.id, sample.problem, sample.answer].append(score(sample))
    if len({len(each) for questions in scores.values() for each in questions.values()}) != 1:
        raise RredcotError(f"{samples_path} lacks some samples. Restore it, or leave its run out.")
    for questions in scores.values() if pooled else ():
        firsts: dict[tuple[str, str], QuestionKey] = {}
        for question in sorted(questions):
            if (first := firsts.setdefault(question[1:], question)) != question:
                questions[first] += questions.pop(question)
    return {
        benchmark: BenchmarkResult(
            {question: fmean(each) for question, each in sorted(questions.items())},
            ungraded[benchmark],
        )
        for benchmark, questions in scores.items()
    }
