"""The results table of many runs, and the scores and tests that follow from it."""

import json
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from rredcot.errors import RredcotError
from rredcot.evaluation import statistics
from rredcot.evaluation.judge import majority_score
from rredcot.evaluation.scores import as_graded_by, read_samples, results_table, sample_key
from rredcot.files import iter_jsonl, read_json
from rredcot.report.runs import is_plain_grpo, overlap_notes, verifiers_of
from rredcot.runs.identity import identity
from rredcot.runs.migrations import stored_config

log = logging.getLogger(__name__)

# With another value for one of these, the judge gives the same run other scores.
_JUDGE_KEYS = ("models", "samples", "temperature", "max_tokens", "max_chars")


def read_results(folders: Sequence[Path], grading: str) -> pd.DataFrame:
    """Return a row for each method, seed, benchmark and question.

    A method is a set of runs that differ in their seed alone. The models that training began from
    come first, marked as `start`. Each row has the columns of `results_table` and of `_read_run`.
    """
    runs = _one_run_a_seed(pd.DataFrame([_read_run(folder, grading) for folder in folders]))
    for folder in sorted(set(folders) - set(runs.run)):
        log.warning("Leaving out %s: another run has the same settings and seed.", folder)
    differing = _differing_keys(runs.drop_duplicates("group").choices)
    names = [run.config["name"] or _describe(run.choices, differing) for run in runs.itertuples()]
    runs = runs.assign(method=_labels(runs, names), start=False)

    starts = runs.dropna(subset="samples_before")
    starts = _one_run_a_seed(starts.assign(config=starts.start_config, start=True, is_grpo=False))
    starts["method"] = [f"{label} (starting point)" for label in _labels(starts, starts.model)]

    runs = pd.concat([starts, runs], ignore_index=True)
    questions = {run.Index: _read_questions(run, grading) for run in runs.itertuples()}
    return runs.join(pd.concat(questions).droplevel(1)).reset_index(drop=True)


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except (AttributeError, KeyError, OSError, TypeError, ValueError) as error:
        raise RredcotError(
            f"The run in {folder} is damaged ({type(error).__name__}: {error}). "
            "Restore its files, or leave it out of report.runs."
        ) from None


def _read_run(folder: Path, grading: str) -> dict[str, Any]:
    """Return what holds for all of a run's questions."""
    with _reading(folder):
        summary = read_json(folder / "summary.json")
        stored = stored_config(folder)
        own, *others = verifiers_of(summary)
        verifier = {"verifier": grading if grading in others else own}
        judge = {f"judge.{key}": (stored.get("judge") or {}).get(key) for key in _JUDGE_KEYS}
        config = _without(identity(stored), "seed") | judge | {"name": summary["name"]}
        choices = _without(summary["choices"], "logger", "hydra")
        choices.setdefault("verifier", own)
        sampling = _without(_only(config, "eval."), "eval.benchmarks")
        is_judged = grading != "judge" or summary.get("verdicts_before")
        return {
            "run": folder,
            "seed": summary["seed"],
            "model": config.get("model.path") or choices.get("model", "model"),
            "summary": summary,
            "samples_before": summary.get("samples_before") if is_judged else None,
            "choices": choices,
            "config": config,
            "start_config": _only(config, "model.", "eval.", "judge.") | verifier,
            # Two methods must share these settings for their scores to be comparable.
            "evaluation": sampling | (judge if grading == "judge" else verifier),
            "is_grpo": is_plain_grpo(config),
            **verifier,
            "other_verifiers": others,
            "graded_by": {each.get("graded_by") for each in summary.get("benchmarks", {}).values()},
            "hardware": read_json(folder / "provenance.json")["hardware"],
            "notes": overlap_notes(folder),
        }


def _read_questions(run: Any, grading: str) -> pd.DataFrame:
    """Return the `results_table` of a run's last evaluation, or of its first for a `start`."""

    def file(name: str) -> Path:
        path = run.run / run.summary[f"{name}_before" if run.start else name]
        if not path.stat().st_size:
            raise ValueError(f"{path} is empty")
        return path

    with _reading(run.run):
        samples = read_samples(file("samples"))
        if grading == "judge":
            votes: dict[Any, list] = defaultdict(list)
            for line in iter_jsonl(file("verdicts")):
                votes[sample_key(line)] += [vote for vote in line["votes"] if vote is not None]
            for key, sample in samples.items():
                sample["correct"] = majority_score(votes[key])
                sample["status"] = "judged" if votes[key] else "error"
        is_other = grading in run.other_verifiers
        table = results_table(
            as_graded_by(grading, samples.values()) if is_other else samples.values()
        )
        if table.samples.nunique() != 1:
            raise ValueError(f"{samples.path} lacks some samples")
    if any(run.graded_by):
        return table
    # A run too old to name its grader may have asked one question under several ids.
    repeats = table.groupby(["benchmark", "text"], as_index=False, sort=False)
    return repeats.agg({"question": "first", "correct": "mean", "ungraded": "sum"})


def _one_run_a_seed(runs: pd.DataFrame) -> pd.DataFrame:
    """Number each `group` of equal configs, and keep the last of its runs that share a seed."""
    keys = [json.dumps(config, sort_keys=True, default=str) for config in runs.config]
    runs = runs.assign(group=[keys.index(key) for key in keys])
    # A seed repeats its samples, so counting it twice would narrow the intervals falsely.
    return runs.drop_duplicates(["group", "seed"], keep="last").sort_values(["group", "seed"])


def _labels(runs: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Label each run by its group's name and the keys that set it apart from its namesakes."""
    groups = runs.assign(name=list(map(str, names))).drop_duplicates("group")
    labels: dict[int, str] = {}
    for name, namesakes in groups.groupby("name"):
        keys = _differing_keys(namesakes.config)
        for run in namesakes.itertuples():
            label = f"{name} {_describe(run.config, keys)}".strip() or str(run.model)
            # Groups with one label would be pooled as if they were seeds.
            labels[run.group] = f"{label} ({run.run})" if label in labels.values() else label
    return [labels[group] for group in runs.group]


def _differing_keys(configs: Sequence[Mapping[str, Any]]) -> list[str]:
    keys = dict.fromkeys(key for config in configs for key in config)
    return [key for key in keys if len({repr(config.get(key)) for config in configs}) > 1]


def _describe(values: Mapping[str, Any], keys: Sequence[str]) -> str:
    return " ".join(f"{key}={values[key]}" for key in keys if values.get(key) is not None)


def _only(config: Mapping[str, Any], *prefixes: str) -> dict[str, Any]:
    return {key: value for key, value in config.items() if key.startswith(prefixes)}


def _without(config: Mapping[str, Any], *prefixes: str) -> dict[str, Any]:
    return {key: value for key, value in config.items() if not key.startswith(prefixes)}


def summarise(results: pd.DataFrame) -> dict[str, Any]:
    """Return each method's runs, its seeds, and its score on each benchmark."""
    return {
        method: {
            "runs": list(map(str, rows.run.unique())),
            "seeds": rows.seed.unique().tolist(),
            "scores": {benchmark: _score(each) for benchmark, each in rows.groupby("benchmark")},
        }
        for method, rows in results.groupby("method", sort=False)
    }


def _score(rows: pd.DataFrame) -> dict[str, Any]:
    # Seeds are averaged within each question, so more seeds do not count as more questions.
    by_question = _accuracy_by("question", rows)
    return vars(statistics.wilson_interval(by_question)) | {
        "questions": len(by_question),
        "by_seed": _accuracy_by("seed", rows).tolist(),
        "ungraded": int(rows.ungraded.sum()),
    }


def _accuracy_by(column: str, rows: pd.DataFrame) -> pd.Series:
    return rows.groupby(column, sort=False).correct.mean()


def why_not_comparable(rows: pd.DataFrame) -> str | None:
    """Given some methods' rows on one benchmark, return why their scores cannot be compared."""
    if keys := _differing_keys(rows.drop_duplicates("method").evaluation):
        return f"evaluated with different {', '.join(keys)}"
    methods = rows.groupby("method")
    questions = methods.question.nunique()
    if (methods.size() != methods.seed.nunique() * questions).any():
        return "the questions differ between seeds"
    if (questions != rows.question.nunique()).any():
        return "the questions differ"
    return None


def compare(results: pd.DataFrame, baseline: str) -> list[dict[str, Any]]:
    """Test every other method against `baseline` on each benchmark, adjusting over all tests."""
    tests = []
    for benchmark, rows in results.groupby("benchmark"):
        is_baseline = rows.method == baseline
        for method, own in rows[~is_baseline].groupby("method", sort=False):
            tests.append({"method": method, "benchmark": benchmark} | _test(own, rows[is_baseline]))
    for name in "p_questions", "p_seeds":
        adjusted = statistics.holm([test[name] for test in tests])
        for test, p_value in zip(tests, adjusted, strict=True):
            test[f"{name}_holm"] = p_value
    return tests


def _test(rows: pd.DataFrame, base: pd.DataFrame) -> dict[str, Any]:
    both = pd.concat([base, rows])
    reason = "the baseline lacks this benchmark" if base.empty else why_not_comparable(both)
    test: dict = {"difference": None, "p_questions": None, "p_seeds": None, "ungraded": 0}
    if not reason:
        differences = _accuracy_by("question", rows) - _accuracy_by("question", base)
        test = {
            "difference": vars(statistics.mean_difference(differences)),
            "p_questions": statistics.sign_flip_p(differences),
            "p_seeds": statistics.welch_p(_accuracy_by("seed", rows), _accuracy_by("seed", base)),
            "ungraded": int(both.ungraded.sum()),
        }
    return test | {"not_compared": reason}
