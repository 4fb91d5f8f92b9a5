"""Compare samplers and credit on +experiment=smollm2_sums_grpo, at equal CPU time.

Plain GRPO is tuned first, and then each other arm from its settings. Tuning has a seed and
problems of its own. Then the arms run on the reported seeds, one seed after another.
Repeat the command to go on after a stop, or with more seeds. results.jsonl has all that is needed
of the finished runs, so their folders may be deleted.

Tuning goes by the final accuracy of one run, so it cannot tell close settings apart. Runs often
collapse, so GRPO's three best settings get a second seed, and the best mean wins. tuning.csv has
every trial, and settings.json the choices. The arms with credit are not tuned: each takes the
settings of GRPO or of the best arm.

A reported run is evaluated halfway and at its end. In curves.csv, `step` counts the quarters of
its time, `updates` the steps, and `seconds` are CPU time. Allow 8 GB of memory for each core, and
keep the machine otherwise idle, since a busy one inflates CPU time.
"""

import argparse
import multiprocessing
import os
import signal
import sys
from dataclasses import dataclass
from itertools import zip_longest
from multiprocessing.connection import wait
from operator import itemgetter
from pathlib import Path

import pandas as pd

from experiments.study.cpu_budget import cpu_seconds, steps_at, train_quietly
from rredcot.cli.composed import compose_config
from rredcot.cli.config import check
from rredcot.cli.overrides import lenient
from rredcot.cli.tasks import train
from rredcot.errors import RredcotError
from rredcot.files import Journal, read_json, write_csv, write_json
from rredcot.report.comparison import by_arm, curve_of, read_curves, write_figure, write_table
from rredcot.run import plain_errors

RATE, PROMPTS, GROUP = "trainer.learning_rate", "prompts_per_step", "trainer.num_generations"
WEIGHT, TARGET = "objective.supervised_weight", "sampler.target_accuracy"

# Where GRPO's tuning starts, and what each other arm adds to the settings that it builds on.
GRPO = {RATE: 5e-4, PROMPTS: 8, GROUP: 8}
RIVALS = {
    "dynamic": {"sampler": "dynamic", PROMPTS: 4},  # It generates several times as many.
    # A run has few steps, so the prefix must grow in the first one or two.
    "prefix": {"sampler": "prefix", "sampler.prefix_rate": 2.0, TARGET: 0.35},
    "supervised": {WEIGHT: 0.25},
}
# The fitted baseline, without the recipe's supervised term.
FITTED = {
    "segmenter": "lines",
    "estimator": "numbers",
    "sigma": "baseline",
    "sigma.tie_margin": 0.3,
}
ON_BEST = {"paper": {"+arm": "paper"}, "fitted": FITTED}
# A strong supervised term would hide what credit does, so these build on GRPO.
ON_GRPO = {"fitted": FITTED, "recommended": {"+arm": "recommended"}}
# The keys that are tuned, in turn. Each is tried as it is, times this factor and divided by it.
SEARCH = {
    "grpo": [(RATE, 2), (PROMPTS, 2), (GROUP, 2), (RATE, 2)],
    "dynamic": [(PROMPTS, 2)],
    "prefix": [(TARGET, 2)],
    "supervised": [(WEIGHT, 8), (RATE, 2)],  # Unlike the samplers, it has another loss than GRPO.
}
TUNING_SEED, SECOND_SEED = 101, 102
FINALISTS = 3

EXPERIMENT = ["+experiment=smollm2_sums_grpo", "logger=none", "dataset.limit=4096"]
ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "CUDA_VISIBLE_DEVICES": "",
    "VLLM_CPU_KVCACHE_SPACE": "1",
    "TORCH_COMPILE_DISABLE": "1",
    # Freed memory stays with the process, which saves page faults.
    "THP_MEM_ALLOC_ENABLE": "1",
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": "20000000000",
}


@dataclass(frozen=True)
class Run:
    name: str  # Its folder within the study's, and its key in results.jsonl.
    settings: dict
    marks: list[float]  # The CPU seconds at which it is evaluated.


class Study:
    def __init__(self, folder, minutes, cores, overrides):
        self.folder, self.seconds, self.cores = folder, 60 * minutes, cores
        most_steps = 50 + int(self.seconds / 2)  # It only says how many rows are drawn.
        self.overrides = [*EXPERIMENT, f"trainer.max_steps={most_steps}", *overrides]
        self.results = Journal(folder / "results.jsonl")
        self.trials = {}  # The rows of tuning.csv, by their run's name.

    def begin(self):
        """Check every arm's config, and that the folder's runs were made in the same way."""
        for rival in RIVALS.values():
            for credit in {}, *(ON_BEST | ON_GRPO).values():
                words = lenient(self._words(GRPO | rival | credit))
                train.check(check(compose_config(words, None)))
        path, design = self.folder / "design.json", [self.seconds, *self.overrides]
        if path.exists() and read_json(path) != design:
            raise RredcotError(
                f"{self.folder} began with other minutes or overrides, which {path} lists. Repeat "
                "them, or choose another --output-dir."
            )
        self.folder.mkdir(parents=True, exist_ok=True)
        write_json(path, design)

    def tune(self):
        """Return the settings of each arm that is to be reported."""
        self._tune({"grpo": GRPO})
        tuned = {"grpo": self._best_grpo()}
        tuned |= self._tune({arm: tuned["grpo"] | own for arm, own in RIVALS.items()})
        best = max(tuned, key=lambda arm: self._record(arm, tuned[arm]))
        for base, additions in (best, ON_BEST), ("grpo", ON_GRPO):
            tuned |= {f"{base}+{name}": tuned[base] | own for name, own in additions.items()}
        write_json(self.folder / "settings.json", tuned)
        return tuned

    def _tune(self, arms):
        """Tune these arms side by side, each one key at a time."""
        arms = dict(arms)
        for turn in zip_longest(*(SEARCH[arm] for arm in arms)):
            tried = {
                arm: neighbours(arms[arm], *step)
                for arm, step in zip(arms, turn, strict=True)
                if step
            }
            self._finish([self._trial(arm, each) for arm in tried for each in tried[arm]])
            for arm, candidates in tried.items():
                accuracies = [self._record(arm, each) for each in candidates]
                arms[arm] = candidates[accuracies.index(max(accuracies))]
        return arms

    def _best_grpo(self):
        """Give the best trials so far a second seed, and return the settings with the best mean."""
        trials = sorted(self.trials.values(), key=itemgetter("sampled"), reverse=True)
        finalists = [{key: trial[key] for key in GRPO} for trial in trials[:FINALISTS]]
        again = {"seed": SECOND_SEED}
        self._finish([self._trial("grpo", each | again) for each in finalists])
        return max(
            finalists,
            key=lambda each: self._record("grpo", each) + self._record("grpo", each | again),
        )

    def _trial(self, arm, settings):
        name = "_".join(map(str, [arm, *settings.values()]))
        apart = {
            "seed": TUNING_SEED,
            "eval.benchmarks.arithmetic.split": "tune",
            "eval.before": False,
        }
        return Run(f"tuning/{name}", apart | settings, [self.seconds])

    def _record(self, arm, settings):
        """Put a finished trial in tuning.csv, and return its accuracy."""
        run = self._trial(arm, settings)
        end = self.results[run.name]["curve"][-1]
        result = {key: end[key] for key in ("updates", "seconds", "sampled")}
        self.trials[run.name] = {"arm": arm, "seed": run.settings["seed"]} | result | settings
        write_csv(self.folder / "tuning.csv", list(self.trials.values()))
        return end["sampled"]

    def compare(self, arms, seeds):
        """Run the arms, and draw the results anew whenever a seed is whole."""
        marks = [self.seconds / 2, self.seconds]
        runs = {seed: {} for seed in seeds}
        for seed in seeds:
            for arm, settings in arms.items():
                # All arms start from the same model, so only GRPO evaluates it.
                own = settings | {"name": arm, "seed": seed, "eval.before": arm == "grpo"}
                runs[seed][arm] = Run(f"runs/{arm}_{seed}", own, marks)

        def draw():
            whole = [seed for seed in seeds if not self._unfinished(runs[seed].values())]
            rows = [
                {"arm": arm, "rate": arms[arm][RATE], "seed": seed} | row
                for arm in arms
                for seed in whole
                for row in self._curve(runs[seed][arm], start=runs[seed]["grpo"])
            ]
            if rows:
                write_csv(self.folder / "curves.csv", rows)
            if len(whole) > 1:
                curves = by_arm(read_curves(self.folder / "curves.csv"))
                write_table(curves, self.folder)
                write_figure(curves, self.folder / "figure.png")

        self._finish([run for seed in seeds for run in runs[seed].values()], after_each=draw)
        draw()

    def _curve(self, run, start):
        """Return a run's rows of curves.csv, from the point at which `start` began."""
        return [self.results[start.name]["curve"][0], *self.results[run.name]["curve"][1:]]

    def _unfinished(self, runs):
        return [run for run in runs if run.name not in self.results]

    def _finish(self, runs, after_each=lambda: None):
        """Run those that are not finished, in their order, one on each core."""
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["trl.trainer.grpo_trainer"])  # It is imported only once.
        waiting, running = self._unfinished(runs), {}
        try:
            while waiting or running:
                while waiting and len(running) < self.cores:
                    run = waiting.pop(0)
                    job = self._words(run.settings), self.folder / run.name, run.marks
                    process = context.Process(target=train_quietly, args=job)
                    process.start()
                    running[process.sentinel] = process, run
                for sentinel in wait(list(running)):
                    process, run = running.pop(sentinel)
                    process.join()
                    self._keep(run)
                    after_each()
        finally:
            for process, _ in running.values():
                process.terminate()  # It saves its step, and ends.
            for process, _ in running.values():
                process.join()

    def _keep(self, run):
        """Add a run that has ended to results.jsonl."""
        folder = self.folder / run.name
        if not (folder / "summary.json").exists():
            raise RredcotError(f"A run has failed. Its output is in {folder}.log.")
        curve = curve_by_quarter(folder, self.seconds)
        self.results.add({"key": run.name, "curve": curve})
        print(f"{run.name}: accuracy {curve[-1]['sampled']:.3f}", flush=True)

    def _words(self, settings):
        return [*self.overrides, *(f"{key}={value}" for key, value in settings.items())]


def neighbours(settings, key, factor):
    """Return the settings as they are, which wins a tie, and with a lower and a higher `key`."""
    value = settings[key]
    values = dict.fromkeys(type(value)(value * each) for each in (1, 1 / factor, factor))
    return [settings | {key: each} for each in values]


def curve_by_quarter(folder, seconds):
    """Return a run's start, and a row for each quarter of its CPU time.

    What is measured in training is averaged over the quarter's steps.
    """
    marks = [seconds * quarter / 4 for quarter in (1, 2, 3, 4)]
    by_step, spent = curve_of(folder), cpu_seconds(folder)
    rows, last = [by_step[0] | {"updates": 0}], 0
    for number, step in enumerate(steps_at(marks, spent), start=1):
        since = pd.DataFrame(by_step[min(last + 1, step) : step + 1])
        means = since.filter(["training", "length", "entropy"]).mean().round(4).to_dict()
        place = {"step": number, "updates": step, "seconds": round(spent[step], 2)}
        rows.append(by_step[step] | means | place)
        last = step
    return rows


def main():
    parser = argparse.ArgumentParser(prog="python -m experiments.study.sums", description=__doc__)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="for every run")
    parser.add_argument("--output-dir", type=Path, default="outputs/sums")
    parser.add_argument("--minutes", type=float, default=10, help="of CPU time in a run's steps")
    parser.add_argument("--seeds", type=int, default=3, help="how many are reported")
    parser.add_argument("--cores", type=int, default=2, help="runs at once")
    options = parser.parse_intermixed_args()
    if not (options.minutes > 0 and options.cores > 0 and 2 <= options.seeds < TUNING_SEED):
        parser.error(f"--minutes and --cores must be above 0, and --seeds 2 to {TUNING_SEED - 1}.")
    os.environ.update(ENVIRONMENT)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
    with plain_errors():
        study = Study(options.output_dir, options.minutes, options.cores, options.overrides)
        study.begin()
        study.compare(study.tune(), range(1, options.seeds + 1))
    print((study.folder / "table.md").read_text(encoding="utf-8"))
    print(f"Results: {study.folder} (table.md and figure.png, from curves.csv)")


if __name__ == "__main__":
    main()
