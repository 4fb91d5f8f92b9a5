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
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import product
from pathlib import Path
from statistics import fmean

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
        folder = options.draw or run_all(
            ComparisonDesign.read(options.overrides, options.tuning_seeds, options.config_dir)
        )
        arms = by_arm(read_curves(folder / "curves.csv"))
        console.say(write_table(arms, folder))
        write_figure(arms, folder / "figure.png")
        console.say(f"Results: {folder} (table.md and figure.png, from curves.csv)")


def run_all(design: ComparisonDesign) -> Path:
    """Run what is not finished yet, and return the folder that holds `curves.csv`."""
    log.info("To go on after a stop, repeat the command with output_dir=%s", design.folder)
    rates = {arm: config.trainer["learning_rate"] for arm, config in design.arms.items()}
    if design.rates:
        rates = _tune(design)
    runs = design.folder / "runs"
    # With a validation set, each run needs its own start, which may be its best step.
    sharing_start = [] if design.baseline.validation else design.same_start[1:]
    evaluates_start = {arm: arm not in sharing_start for arm in design.arms}
    assert design.baseline.eval is not None
    _sweep(
        design,
        runs / f"{_ARM}_${{seed}}",
        "eval.greedy=true",
        *design.overrides,
        f"seed={_listed(design.seeds)}",
        f"{RATE}={_by_arm(rates)}",
        f"eval.before={_by_arm(evaluates_start)}",
        f"eval.every={design.baseline.eval.every or 0.5}",
    )
    rows = []
    for arm, seed in product(design.arms, design.seeds):
        sharing = design.same_start if arm in design.same_start else []
        curve = curve_of(runs / f"{arm}_{seed}", *(runs / f"{each}_{seed}" for each in sharing))
        rows += [{"arm": arm, "rate": rates[arm], "seed": seed} | row for row in curve]
    write_csv(design.folder / "curves.csv", rows)
    return design.folder


def _tune(design: ComparisonDesign) -> dict[str, float]:
    """Return each arm's best rate, by the accuracy of the second half of its rollouts.

    Their prompts are new to the model, so tuning needs no benchmark.
    """
    runs = design.folder / "tuning"
    _sweep(
        design,
        runs / f"{_ARM}_${{{RATE}}}_${{seed}}",
        *(word for word in design.overrides if not word.lstrip("+").startswith("judge")),
        "~eval.benchmarks",
        "eval.every=0",
        f"seed={_listed(design.tuning_seeds)}",
        f"{RATE}={_listed(design.rates)}",
    )
    rows = []
    accuracies: dict[tuple[str, float], float] = defaultdict(float)
    for arm, rate, seed in product(design.arms, design.rates, design.tuning_seeds):
        folder = runs / f"{arm}_{rate}_{seed}"
        steps = [row for row in curve_of(folder) if "training" in row]
        accuracies[arm, rate] += fmean(row["training"] for row in steps[len(steps) // 2 :])
        rows += [{"arm": arm, "rate": rate, "seed": seed} | row for row in steps]
    write_csv(design.folder / "tuning.csv", rows)
    prompts = rows[-1]["rollouts"] // design.baseline.trainer["num_generations"]
    if read_json(folder / "summary.json")["kept"] < prompts:
        log.warning("Tuning has seen prompts twice, so it favours rates that memorise them.")
    best = {arm: max(design.rates, key=lambda rate: accuracies[arm, rate]) for arm in design.arms}
    log.info("The best rates are %s. If one is the lowest or highest, try more.", best)
    return best


def _sweep(design: ComparisonDesign, folder: Path, *overrides: str) -> None:
    """Run a Hydra sweep. `folder` is each job's, with interpolations in its name."""
    sys.argv[1:] = [
        *overrides,
        # The arms are swept last, so that they take turns and a drift in speed hits all alike.
        f"+arm={_listed(design.arms)}",
        "eval.curve=null",
        "trainer.logging_steps=1",
        "resume=true",
        f"output_dir={_quoted(folder.parent)}",
        f"hydra.sweep.subdir={_quoted(folder.name)}",
        "-m",
    ]
    if design.config_dir:
        sys.argv.append(f"--config-dir={design.config_dir}")
    log.info("python -m rredcot.run %s", shlex.join(sys.argv[1:]))
    run.main()


def _listed(values: Iterable[object]) -> str:
    return ",".join(map(str, values))


def _by_arm(values: Mapping[str, object]) -> str:
    pairs = _listed(f"{arm}:{value}" for arm, value in values.items())
    return _quoted(f"${{by_arm:{{{pairs}}}}}")


def _quoted(text: object) -> str:
    return '"' + str(text).replace('"', '\\"') + '"'


if __name__ == "__main__":
    main()
