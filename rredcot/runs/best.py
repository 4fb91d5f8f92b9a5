"""Which of a run's evaluated steps is the best."""

import re
from pathlib import Path
from statistics import fmean

from rredcot.evaluation.scores import BENCHMARK_ACCURACY
from rredcot.files import iter_jsonl
from rredcot.settings import Raw
from rredcot.training.checkpoints import checkpoints, step_of

# In evaluations.jsonl: the means over the validation sets, by their parts' weights.
VALIDATION_ACCURACY = "eval/validation_accuracy"
VALIDATION_REWARD = "eval/validation_reward"


def merit(line: Raw) -> tuple[float, ...]:
    """Return what steps are ranked by. Where there is a validation set, no benchmark has a say."""
    if VALIDATION_ACCURACY in line:  # A reward that seldom reaches pass_reward still breaks ties.
        return line[VALIDATION_ACCURACY], line.get(VALIDATION_REWARD, 0)
    found = {m[1]: line[name] for name in line if (m := re.match(BENCHMARK_ACCURACY, name))}
    # Where there is a curve, it is the only score that all steps have.
    return (found.get("curve", fmean(found.values())),)


def best_step(folder: Path, *unsaved: int) -> int | None:
    """Return the best evaluated step of those that have a checkpoint, and of the `unsaved` ones.

    The start is step 0, which is never saved. Of equals, the latest is the best.
    """
    steps = {*map(step_of, checkpoints(folder)), *unsaved}
    lines = [line for line in iter_jsonl(folder / "evaluations.jsonl") if line["step"] in steps]
    return max(reversed(lines), key=merit)["step"] if lines else None
