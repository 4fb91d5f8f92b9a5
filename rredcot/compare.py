"""Train arms on the same prompts, and compare each with the first.

It takes the overrides of `python -m rredcot.run`. Three of them may be lists:

  +arm=grpo,paper,recommended,supervised   the arms, from conf/arm/ or your --config-dir
  seed=1,2,3,4                             the seeds that are reported
  trainer.learning_rate=1e-6,2e-6          the rates among which each arm is tuned first

The first two are the defaults. Repeat the command, with its output_dir=, to go on after a stop.
"""

import argparse
import logging
import shlex
import sys
from collections.abc import Iterable, Mapping
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any

from rredcot import run
from rredcot.cli.comparison_design import RATE, ComparisonDesign
from rredcot.files import read_json, write_csv
from rredcot.report.comparison import by_arm, curve_of, read_curves, write_figure, write_table
from rredcot.runs import console

log = logging.getLogger("rredcot.compare")  # Under `python -m`, `__name__` is `__main__`.

_ARM = "${hydra.runtime.choices.arm}"


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m rredcot.compare",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--config-dir", type=Path, help="a folder of configs of your own")
    parser.add_argument("--tuning-seeds", default="101", help="such as 101,102; by default 101")
    parser.add_argument("--draw", type=Path, metavar="FOLDER", help="only redraw its curves.csv")
    options = parser.parse_intermixed_args()
    console.configure()
    with run.plain_errors():
        if not (folder := options.draw):
            design = ComparisonDesign.read(
                options.overrides, options.tuning_seeds, options.config_dir
            )
            folder = run_all(design)
        _conclude(folder)


def _conclude(folder: Path) -> None:
    arms = by_arm(read_curves(folder / "curves.csv"))
    console.say(write_table(arms, folder))
    write_figure(arms, folder / "figure.png")
    console.say(f"Results: {folder} (table.md and figure.png, from curves.csv)")


def run_all(design: ComparisonDesign) -> Path:
    """Run what is not finished yet, and return the folder that holds `curves.csv`."""
    tuning = len(design.rates) * len(design.tuning_seeds)
    log.info(
        "Comparing %s, with %d runs to tune and %d to report for each. To go on after a stop, "
        "repeat the command with output_dir=%s",
        *(", ".join(design.arms), tuning, len(design.seeds), design.folder),
    )
    rates = {arm: config.trainer["learning_rate"] for arm, config in design.arms.items()}
    rates = _tune(design) if design.rates else rates
    runs, evaluation = design.folder / "runs", design.baseline.eval
    assert evaluation is not None
    _sweep(
        design,
        runs / f"{_ARM}_${{seed}}",
        "eval.greedy=true",
        *design.overrides,
        f"seed={_listed(design.seeds)}",
        f"{RATE}={_by_arm(rates)}",
        f"eval.before={_by_arm({arm: not design.shares_start(arm) for arm in design.arms})}",
        f"eval.every={evaluation.every or 0.5}",
        "eval.curve=null",
    )
    rows = []
    for arm, seed in product(design.arms, design.seeds):
        start = _evaluated_start(design, arm, seed, runs)
        about = {"arm": arm, "rate": rates[arm], "seed": seed}
        rows += [about | row for row in curve_of(runs / f"{arm}_{seed}", start)]
    write_csv(design.folder / "curves.csv", rows)
    return design.folder


def _evaluated_start(design: ComparisonDesign, arm: str, seed: int, runs: Path) -> Path:
    """Return the run that evaluated the arm's starting model. Arms may have been reordered."""
    sharing = [next(iter(design.arms)), *filter(design.shares_start, design.arms)]
    folders = [runs / f"{each}_{seed}" for each in (sharing if arm in sharing else [arm])]
    return next((folder for folder in folders if (folder / "eval" / "step-0").exists()), folders[0])


def _tune(design: ComparisonDesign) -> dict[str, float]:
    """Choose by the accuracy of the second half's rollouts, whose prompts are new to the model."""
    runs = design.folder / "tuning"
    _sweep(
        design,
        runs / f"{_ARM}_${{{RATE}}}_${{seed}}",
        *(word for word in design.overrides if not word.lstrip("+").startswith("judge")),
        *("~eval.benchmarks", "eval.every=0", "eval.curve=null"),
        f"seed={_listed(design.tuning_seeds)}",
        f"{RATE}={_listed(design.rates)}",
    )
    rows: list[dict[str, Any]] = []
    scores: dict[tuple[str, float], float] = dict.fromkeys(product(design.arms, design.rates), 0)
    for (arm, rate), seed in product(scores, design.tuning_seeds):
        folder = runs / f"{arm}_{rate}_{seed}"
        steps = [row for row in curve_of(folder, folder) if "training" in row]
        scores[arm, rate] += fmean(row["training"] for row in steps[len(steps) // 2 :])
        rows += [{"arm": arm, "rate": rate, "seed": seed} | row for row in steps]
    write_csv(design.folder / "tuning.csv", rows)
    prompts = rows[-1]["rollouts"] // design.baseline.trainer["num_generations"]
    if read_json(folder / "summary.json")["kept"] < prompts:
        log.warning("Tuning has seen prompts twice, so it favours rates that memorise them.")
    best = {arm: max(design.rates, key=lambda rate: scores[arm, rate]) for arm in design.arms}
    for arm, rate in best.items():
        edge = len(design.rates) > 2 and rate in (min(design.rates), max(design.rates))
        log.info("%s takes the rate %g%s.", arm, rate, ", at the edge of those tried" * edge)
    return best


def _sweep(design: ComparisonDesign, folder: Path, *overrides: str) -> None:
    """The arms come last, so that they take turns and a drift in speed hits all alike."""
    words = [*overrides, f"+arm={_listed(design.arms)}", "trainer.logging_steps=1", "resume=true"]
    words += [f"output_dir={_quoted(folder.parent)}", f"hydra.sweep.subdir={_quoted(folder.name)}"]
    words += ["-m", *([f"--config-dir={design.config_dir}"] if design.config_dir else [])]
    log.info("python -m rredcot.run %s", shlex.join(words))
    sys.argv[1:] = words
    run.main()


def _listed(values: Iterable[Any]) -> str:
    return ",".join(map(str, values))


def _by_arm(values: Mapping[str, Any]) -> str:
    pairs = _listed(f"{arm}:{value}" for arm, value in values.items())
    return _quoted(f"${{by_arm:{{{pairs}}}}}")


def _quoted(text: object) -> str:
    return '"' + str(text).replace('"', '\\"') + '"'


if __name__ == "__main__":
    main()
