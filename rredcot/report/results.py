"""The results table of many runs, and the scores and tests that follow from it."""

import json
import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from rredcot.errors import RredcotError
from rredcot.evaluation.judge import read_judge_scores
from rredcot.evaluation.scores import read_samples, results_table
from rredcot.evaluation.statistics import (
    holm,
    mean_difference,
    sign_flip_p,
    welch_p,
    wilson_interval,
)
from rredcot.files import read_json
from rredcot.identity import identity, with_defaults
from rredcot.report.runs import Grading, is_plain_grpo, overlap_notes, verifiers_of
from rredcot.settings import dotted

log = logging.getLogger(__name__)

# Another judge gives the same run other scores.
_JUDGE_KEYS = [
    f"judge.{key}" for key in ("models", "samples", "temperature", "max_tokens", "max_chars")
]
_RESTORE = "Restore it, or leave its run out."


def read_results(folders: Sequence[Path], grading: Grading) -> pd.DataFrame:
    """Return a row for each method, seed, benchmark and question, with its `score`.

    A method is a set of runs that differ in their seed alone. The models that training began from
    come first, marked as `start`. Each row has the columns of `results_table` and of `_read_run`.
    """
    runs = _one_run_a_seed(pd.DataFrame([_read_run(folder, grading) for folder in folders]))
    for folder in sorted(set(folders) - set(runs.run)):
        log.warning("Leaving out %s: another run has the same settings and seed.", folder)

    starts = runs[runs.files_before.notna()]
    starts = _one_run_a_seed(starts.assign(config=starts.start_config, files=starts.files_before))
    starts["method"] = [f"{label} (starting point)" for label in _labels(starts, starts.model)]

    differing = _differing_keys(runs.drop_duplicates("group").choices.tolist())
    names = [run.config["name"] or _describe(run.choices, differing) for run in runs.itertuples()]
    runs["method"] = _labels(runs, names)

    runs = pd.concat([starts.assign(start=True, is_grpo=False), runs.assign(start=False)])
    runs = runs.reset_index(drop=True)
    questions = {run.Index: _read_questions(run, grading) for run in runs.itertuples()}
    return runs.join(pd.concat(questions).droplevel(1)).reset_index(drop=True)


def _read_run(folder: Path, grading: Grading) -> dict[str, Any]:
    """Return what holds for all of a run's questions."""
    summary = read_json(folder / "summary.json")

    def files(suffix: str) -> list[Path] | None:
        """Return the file of samples and, for the judge, that of its votes."""
        keys = ["samples", "verdicts"] if grading == "judge" else ["samples"]
        names = [summary.get(key + suffix) for key in keys]
        return [folder / name for name in names] if all(names) else None

    try:
        own, *others = verifiers_of(summary)
        verifier = grading if grading in others else own
        stored = with_defaults(yaml.safe_load((folder / "config.yaml").read_bytes()))
        judge = _within(dict(dotted({"judge": stored.get("judge") or {}})), _JUDGE_KEYS)
        config = _without(identity(stored), ["seed", "judge"]) | judge | {"name": summary["name"]}
        choices = _without(summary["choices"], ["logger", "hydra"])
        choices.setdefault("verifier", own)
        sampling = _without(_within(config, ["eval"]), ["eval.benchmarks"])
        benchmarks = summary.get("benchmarks", {}).values()
        return {
            "run": folder,
            "seed": summary["seed"],
            "model": str(config.get("model.path") or choices.get("model") or "model"),
            "choices": choices,
            "config": config,
            "start_config": _within(config, ["model", "eval"]) | judge | {"verifier": verifier},
            # Two methods must share these settings for their scores to be comparable.
            "evaluation": sampling | (judge if grading == "judge" else {"verifier": verifier}),
            "is_grpo": is_plain_grpo(config),
            "files": files(""),
            "files_before": files("_before"),
            "verifier": verifier,
            "other_verifiers": others,
            "graded_by": {each["graded_by"] for each in benchmarks if "graded_by" in each},
            "hardware": read_json(folder / "provenance.json")["hardware"],
            "notes": overlap_notes(folder),
        }
    except (AttributeError, KeyError, OSError, TypeError, yaml.YAMLError) as error:
        raise _damaged(folder, error) from None


def _read_questions(run: Any, grading: Grading) -> pd.DataFrame:
    for path in run.files:
        if not path.is_file() or not path.stat().st_size:
            raise RredcotError(f"{path} is missing or empty. {_RESTORE}")
    other = grading if grading in run.other_verifiers else None
    try:
        judged = read_judge_scores(run.files[1]) if grading == "judge" else None
        questions = results_table(read_samples(run.files[0]), other, judged)
    except (AttributeError, KeyError, OSError, TypeError) as error:
        raise _damaged(run.run, error) from None
    if questions.samples.nunique() != 1:
        raise RredcotError(f"{run.files[0]} lacks some samples. {_RESTORE}")
    if run.graded_by:
        return questions
    # A run too old to name its grader may have asked one question under several ids.
    repeats = questions.groupby(["benchmark", "text"], as_index=False, sort=False)
    return repeats.agg({"question": "first", "score": "mean", "samples": "sum", "ungraded": "sum"})


def _damaged(folder: Path, error: Exception) -> RredcotError:
    return RredcotError(
        f"The run in {folder} is damaged ({type(error).__name__}: {error}). "
        "Restore its files, or leave it out of report.runs."
    )


def _one_run_a_seed(runs: pd.DataFrame) -> pd.DataFrame:
    """Number each `group` of equal configs, and keep the last of its runs that share a seed."""
    keys = [json.dumps(config, sort_keys=True, default=str) for config in runs.config]
    runs = runs.assign(group=[keys.index(key) for key in keys])
    # A seed repeats its samples, so counting it twice would only feign certainty.
    return runs.drop_duplicates(["group", "seed"], keep="last").sort_values(["group", "seed"])


def _labels(runs: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Label each run by its group's name and the keys that set it apart from its namesakes."""
    groups = runs.assign(name=list(map(str, names))).drop_duplicates("group")
    labels: dict[int, str] = {}
    for name, namesakes in groups.groupby("name"):
        keys = _differing_keys(namesakes.config.tolist())
        for run in namesakes.itertuples():
            label = f"{name} {_describe(run.config, keys)}".strip() or run.model
            # Groups with one label would be pooled as if they were seeds.
            labels[run.group] = f"{label} ({run.run})" if label in labels.values() else label
    return [labels[group] for group in runs.group]


def _differing_keys(configs: Sequence[Mapping[str, Any]]) -> list[str]:
    keys = dict.fromkeys(key for config in configs for key in config)
    return [key for key in keys if len({repr(config.get(key, ...)) for config in configs}) > 1]


def _describe(values: Mapping[str, Any], keys: Sequence[str]) -> str:
    return " ".join(f"{key}={values[key]}" for key in keys if values.get(key) is not None)


def _within(config: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    """Return the entries with these names, and those below them."""
    prefixes = tuple(f"{name}{mark}" for name in names for mark in "./")
    return {key: value for key, value in config.items() if f"{key}.".startswith(prefixes)}


def _without(config: Mapping[str, Any], names: Sequence[str]) -> dict[str, Any]:
    unwanted = _within(config, names)
    return {key: value for key, value in config.items() if key not in unwanted}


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
    by_question = _mean_by("question", rows).tolist()
    return asdict(wilson_interval(by_question)) | {
        "questions": len(by_question),
        "by_seed": _mean_by("seed", rows).tolist(),
        "ungraded": int(rows.ungraded.sum()),
    }


def _mean_by(column: str, rows: pd.DataFrame) -> pd.Series:
    return rows.groupby(column, sort=False).score.mean()


def why_not_comparable(*methods: pd.DataFrame) -> str | None:
    """Given each method's rows on one benchmark, return why their scores cannot be compared."""
    first = methods[0]
    for rows in methods:
        if keys := _differing_keys([first.evaluation.iloc[0], rows.evaluation.iloc[0]]):
            return f"evaluated with different {', '.join(keys)}"
        if len(rows) != rows.seed.nunique() * rows.question.nunique():
            return "the questions differ between seeds"
    if any(set(rows.question) != set(first.question) for rows in methods):
        return "the questions differ"
    return None


def compare(results: pd.DataFrame, baseline: str) -> list[dict[str, Any]]:
    """Test every other method against `baseline` on each benchmark, adjusting over all tests."""
    tests = []
    for benchmark, rows in results.groupby("benchmark"):
        methods = dict(iter(rows.groupby("method", sort=False)))
        base = methods.pop(baseline, None)
        for method, own in methods.items():
            tests.append({"method": method, "benchmark": benchmark} | _test(own, base))
    for name in "p_questions", "p_seeds":
        for test, adjusted in zip(tests, holm([test[name] for test in tests]), strict=True):
            test[f"{name}_holm"] = adjusted
    return tests


def _test(rows: pd.DataFrame, base: pd.DataFrame | None) -> dict[str, Any]:
    untested = {"difference": None, "p_questions": None, "p_seeds": None, "ungraded": 0}
    if base is None:
        return untested | {"not_compared": "the baseline lacks this benchmark"}
    if reason := why_not_comparable(rows, base):
        return untested | {"not_compared": reason}
    differences = (_mean_by("question", rows) - _mean_by("question", base)).tolist()
    return {
        "difference": asdict(mean_difference(differences)),
        "p_questions": sign_flip_p(differences),
        "p_seeds": welch_p(_mean_by("seed", rows).tolist(), _mean_by("seed", base).tolist()),
        "ungraded": int(rows.ungraded.sum() + base.ungraded.sum()),
        "not_compared": None,
    }
