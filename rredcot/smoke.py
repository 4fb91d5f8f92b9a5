"""Try a training command in a few minutes, and print a report to paste into a bug report.

It takes the overrides of `python -m rredcot.run`, and reaches generation, credit, an optimiser
step, a checkpoint, an evaluation and a resume.
"""

import argparse
import shlex
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from hydra import compose, initialize_config_dir

from rredcot.cli.composed import CONF, resolved
from rredcot.cli.config import check
from rredcot.cli.overrides import lenient
from rredcot.errors import printable
from rredcot.files import read_json, read_jsonl
from rredcot.run import plain_errors
from rredcot.runs.provenance import provenance

_TOKENS = 64
_SHOWN_LINES = 30


def alternating(completions: Sequence[object]) -> list[float]:
    """So short a rollout is never right, and a group that ties gets no credit and no gradient."""
    return [float(index % 2) for index in range(len(completions))]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m rredcot.smoke", description=__doc__)
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--launch", help="such as 'torchrun --nproc-per-node 8'")
    options = parser.parse_intermixed_args()
    launch = [*shlex.split(options.launch or shlex.quote(sys.executable)), "-m", "rredcot.run"]
    Path("outputs").mkdir(exist_ok=True)  # The disk that a real run's checkpoints would go to.
    with plain_errors(), TemporaryDirectory(prefix="smoke-", dir="outputs") as name:
        folder = Path(name) / "run"
        first = [*options.overrides, *_shortened(options.overrides), "trainer.max_steps=1"]
        lines, output = [f"Command: {shlex.join(sys.argv[1:])}"], ""
        for title, overrides in (
            ("train", first),
            ("resume", ["resume=true", "trainer.max_steps=2"]),
        ):
            print(f"Trying to {title} …", file=sys.stderr, flush=True)
            began = time.perf_counter()
            command = [*launch, *overrides, f"output_dir='{folder}'"]
            done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
            lines.append(
                f"{title}: exit code {done.returncode}, {time.perf_counter() - began:.0f} s"
            )
            if done.returncode:
                output = done.stdout.decode(errors="replace")
                break
        reached = _reached(folder)
        lines += [f"{'ok    ' if is_ok else 'FAILED'} {stage}" for stage, is_ok in reached.items()]
        lines += [*_machine(folder), *output.splitlines()[-_SHOWN_LINES:]]
    print("```", printable("\n".join(lines)), "```", sep="\n")
    sys.exit(0 if all(reached.values()) and not output else 1)


def _shortened(overrides: list[str]) -> list[str]:
    """Return the overrides that make the run short, and leave its model and its batch alone."""
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config = check(resolved(compose("config", lenient(overrides))))
    tokens = min(_TOKENS, config.trainer["max_completion_length"])
    words = [f"trainer.max_completion_length={tokens}", "dataset.limit=64", "logger=none"]
    words += ["reward=custom", "reward._target_=rredcot.smoke.alternating"]
    words += [
        "trainer.save_strategy=steps",
        "trainer.save_total_limit=1",
        "trainer.logging_steps=1",
    ]
    if config.eval is None:
        words += ["eval=auto", "eval.benchmarks.training_rows=${dataset}"]
    short = ["limit=2", "samples=1", "k=null", "before=false", "every=0", f"max_tokens={tokens}"]
    return [*words, *(f"eval.{word}" for word in short)]


def _reached(folder: Path) -> dict[str, bool]:
    steps = read_jsonl(folder / "metrics.jsonl")
    first = steps[0] if steps else {}
    reached = {"generation": bool(first.get("completions/mean_length"))}
    if not first or "credit/scored" in first:
        reached["credit"] = bool(first.get("credit/scored") or first.get("credit/tokens"))
    return reached | {
        "optimiser step": bool(first.get("grad_norm")),
        "checkpoint": any(folder.glob("checkpoint-*")),
        "evaluation": bool(read_jsonl(folder / "evaluations.jsonl")),
        "resume": len(steps) == 2 and (folder / "summary.json").exists(),
    }


def _machine(folder: Path) -> list[str]:
    path = folder / "provenance.json"
    record = read_json(path) if path.exists() else provenance()
    versions = ", ".join(f"{name} {version}" for name, version in record["versions"].items())
    return [
        f"Hardware: {record['hardware']}",
        f"Commit: {record['commit']}",
        f"Versions: {versions}",
    ]


if __name__ == "__main__":
    main()
