"""The study's Hydra sweeps: tune each arm's learning rate, then run it on fresh seeds."""

import multiprocessing
import os
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from itertools import accumulate
from pathlib import Path
from statistics import fmean
from typing import Any

from rredcot.files import read_jsonl
from rredcot.run import main

CONF = Path(__file__).parents[1] / "conf"
TASKS = ("short", "long")
ARMS = tuple(sorted(path.stem for path in CONF.glob("arm/*.yaml")))
RATES = (5e-4, 1e-3, 2e-3)
TUNING_SEEDS = (101, 102)
SEEDS = tuple(range(1, 9))
ROLLOUTS_A_STEP = 32

Table = list[dict[str, Any]]


def tune(root: Path, tasks: Sequence[str], arms: Sequence[str], workers: int) -> None:
    held_out = ["eval.benchmarks.held_out.split=tune", "eval.every=8"]
    sweeps = [(task, arm, RATES, TUNING_SEEDS, held_out) for task in tasks for arm in arms]
    _run_all(root / "tuning", sweeps, workers)


def report(root: Path, tasks: Sequence[str], arms: Sequence[str], workers: int) -> None:
    rates = best_rates(list(curves(root / "tuning")))
    sweeps = [(task, arm, [rates[task, arm]], SEEDS, []) for task in tasks for arm in arms]
    _run_all(root / "fresh", sweeps, workers)


def best_rates(tuning: Table) -> dict[tuple[str, str], float]:
    """Choose by the mean accuracy over the second half of the run."""
    last = max(row["step"] for row in tuning)
    scores: dict[Any, dict[float, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in tuning:
        if row["step"] > last / 2:
            scores[row["task"], row["arm"]][row["rate"]].append(row["accuracy"])
    return {key: max(each, key=lambda rate: fmean(each[rate])) for key, each in scores.items()}


def curves(folder: Path) -> Iterator[dict[str, Any]]:
    """Yield a row for each evaluation of each finished run."""
    for run in sorted(path.parent for path in folder.glob("*/*/*/summary.json")):
        task, arm, name = run.parts[-3:]
        metrics = read_jsonl(run / "metrics.jsonl")
        seconds = [0, *accumulate(line["time/cpu"] for line in metrics)]
        for line in read_jsonl(run / "evaluations.jsonl"):
            step = line["step"]
            yield {
                "task": task,
                "arm": arm,
                "rate": float(name.split("_")[0]),
                "seed": int(name.split("_")[1]),
                "step": step,
                "rollouts": step * ROLLOUTS_A_STEP,
                "seconds": round(seconds[step], 2),
                "accuracy": round(line["eval/held_out/avg@1"], 4),
                "length": round(line["eval/held_out/mean_length"], 1),
            }


def _run_all(folder: Path, sweeps: list[Any], workers: int) -> None:
    commands = [
        [
            *("-m", "--config-dir", str(CONF), f"+study={task}", f"+arm={arm}", *more),
            f"trainer.learning_rate={','.join(map(str, rates))}",
            f"seed={','.join(map(str, seeds))}",
            f"output_dir={folder / task / arm}",
        ]
        for task, arm, rates, seeds, more in sweeps
    ]
    os.environ["OMP_NUM_THREADS"] = "1"  # A core for each worker.
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(_run, commands))


def _run(arguments: list[str]) -> None:
    """Call the command line in this process, which spares each sweep the imports."""
    print("python -m rredcot.run", *arguments, flush=True)
    sys.argv = ["rredcot", *arguments]
    with Path(os.devnull).open("w") as quiet, redirect_stdout(quiet):
        main()
