"""Try a training command in a few minutes, and print a report to paste into a bug report.

It takes the overrides of `python -m rredcot.run`, and reaches generation, credit, an optimiser
step, a checkpoint, an evaluation and a resume.
"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from rredcot.cli.composed import compose_config
from rredcot.cli.config import check
from rredcot.cli.overrides import lenient
from rredcot.errors import printable
from rredcot.files import read_jsonl
from rredcot.run import plain_errors
from rredcot.runs.migrations import starts
from rredcot.runs.provenance import provenance

_TOKENS = 64
_SHOWN_LINES = 30
# These make a run short, and leave its model and its batch alone.
_SHORT = [
    "dataset.limit=64",
    "logger=none",
    "reward=custom",
    "reward._target_=rredcot.smoke.alternating",
    "trainer.max_steps=1",
    "trainer.logging_steps=1",
    "trainer.save_strategy=steps",
    "trainer.save_total_limit=1",
    "eval.limit=2",
    "eval.samples=1",
    "eval.k=null",
    "eval.before=false",
    "eval.every=0",
    "eval.max_tokens=${trainer.max_completion_length}",
]


def alternating(completions: list) -> list[float]:
    """So short a rollout is never right, and a group that ties gets no credit and no gradient."""
    return [index % 2 for index in range(len(completions))]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m rredcot.smoke", description=__doc__)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument(
        "--launch", default=shlex.quote(sys.executable), help="as 'torchrun --nproc-per-node 8'"
    )
    options = parser.parse_intermixed_args()
    with plain_errors():
        overrides = _shortened(options.overrides)
    Path("outputs").mkdir(exist_ok=True)  # The disk that a real run's checkpoints would go to.
    with TemporaryDirectory(prefix="smoke-", dir="outputs") as folder:
        run = [*shlex.split(options.launch), "-m", "rredcot.run"]
        into = f"output_dir='{folder}'"  # Last, so that it overrules the user's.
        failure = _try("train", [*run, *overrides, into])
        failure = failure or _try("resume", [*run, "resume=true", "trainer.max_steps=2", into])
        reached = _reached(Path(folder))
        machine, *_ = starts(Path(folder)) or [provenance()]
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    lines = [
        f"Command: {shlex.join(sys.argv[1:])}",
        *(f"{'ok    ' if is_ok else 'FAILED'} {stage}" for stage, is_ok in reached.items()),
        f"Hardware: {machine['hardware']}\nCommit: {machine['commit']}\nVersions: {versions}",
        *failure,
    ]
    print("```", *map(printable, lines), "```", sep="\n")
    sys.exit(1 if failure or not all(reached.values()) else 0)


def _shortened(overrides: list[str]) -> list[str]:
    config = check(compose_config(lenient(overrides)))
    tokens = min(_TOKENS, config.trainer["max_completion_length"])
    benchmark = [] if config.eval else ["eval=auto", "eval.benchmarks.training_rows=${dataset}"]
    return [*overrides, *benchmark, *_SHORT, f"trainer.max_completion_length={tokens}"]


def _try(title: str, command: list[str]) -> list[str]:
    """Run a command. If it fails, return the last lines of its output."""
    print(f"Trying to {title} …", file=sys.stderr)
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    if done.returncode == 0:
        return []
    output = done.stdout.decode(errors="replace").splitlines()
    return [f"Trying to {title} ended with exit code {done.returncode}.", *output[-_SHOWN_LINES:]]


def _reached(folder: Path) -> dict[str, object]:
    """Return, for each stage, something that is true if the run has passed it."""
    steps = read_jsonl(folder / "metrics.jsonl")
    first = steps[0] if steps else {}
    reached = {"generation": first.get("completions/mean_length")}
    if "credit/scored" in first:  # GRPO has no credit.
        reached["credit"] = first["credit/scored"] or first.get("credit/tokens")
    return reached | {
        "optimiser step": first.get("grad_norm"),
        "checkpoint": any(folder.glob("checkpoint-*")),
        "evaluation": read_jsonl(folder / "evaluations.jsonl"),
        "resume": len(steps) == 2 and (folder / "summary.json").exists(),
    }


if __name__ == "__main__":
    main()
