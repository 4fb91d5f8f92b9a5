"""When does redistribution beat GRPO? `python -m experiments.study` runs it all, and resumes."""

import argparse
from pathlib import Path

from experiments.study import sweeps
from experiments.study.diagnosis import diagnose
from experiments.study.summary import summarise
from rredcot.files import write_csv
from rredcot.runs import console

PHASES = ("diagnose", "tune", "run", "draw")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--phases", nargs="+", choices=PHASES, default=PHASES)
    parser.add_argument("--tasks", nargs="+", choices=sweeps.TASKS, default=sweeps.TASKS)
    parser.add_argument("--arms", nargs="+", choices=sweeps.ARMS, default=sweeps.ARMS)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--folder", type=Path, default=Path("outputs/study"))
    options = parser.parse_args()
    console.configure()
    console.hide_loading_bars()
    folder, chosen = options.folder, (options.tasks, options.arms, options.workers)
    folder.mkdir(parents=True, exist_ok=True)
    if "diagnose" in options.phases:
        found = [diagnose(task, arm) for task in options.tasks for arm in options.arms]
        write_csv(folder / "diagnosis.csv", found)
    if "tune" in options.phases:
        sweeps.tune(folder, *chosen)
        write_csv(folder / "tuning.csv", list(sweeps.curves(folder / "tuning")))
    if "run" in options.phases:
        sweeps.report(folder, *chosen)
        write_csv(folder / "curves.csv", list(sweeps.curves(folder / "fresh")))
    if "draw" in options.phases:
        print(summarise(folder))


if __name__ == "__main__":
    main()
