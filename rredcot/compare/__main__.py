"""Train arms on the same prompts, and compare each with the first.

It takes the overrides of `python -m rredcot.run`. Three of them may be lists:

  +arm=grpo,paper,recommended,supervised   the arms, from conf/arm/ or your --config-dir
  seed=1,2,3,4                             the seeds that are reported
  trainer.learning_rate=1e-6,2e-6          the rates among which each arm is tuned first

The first two are the defaults. Repeat the command, with its output_dir=, to go on after a stop.
"""

import argparse
from pathlib import Path

from rredcot.compare.design import ComparisonDesign
from rredcot.run import plain_errors
from rredcot.runs import console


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
    with plain_errors():
        if not (folder := options.draw):
            design = ComparisonDesign.read(
                options.overrides, options.tuning_seeds, options.config_dir
            )
            from rredcot.compare.sweeps import run_all

            folder = run_all(design)
        _conclude(folder)


def _conclude(folder: Path) -> None:
    from rredcot.report.comparison import by_arm, read_curves, write_figure, write_table

    arms = by_arm(read_curves(folder / "curves.csv"))
    console.say(write_table(arms, folder))
    write_figure(arms, folder / "figure.png")
    console.say(f"Results: {folder} (table.md and figure.png, from curves.csv)")


if __name__ == "__main__":
    main()
