"""Baselines and ours in one run: `python -m experiments.bench`. Keep the machine idle."""

import argparse
import json
from pathlib import Path

from experiments.bench import memory, plan, precision, scoring, segmentation, step
from rredcot.files import read_json, write_json
from rredcot.runs import console
from rredcot.runs.provenance import hardware

PARTS = {
    "segmentation": segmentation.run,
    "scoring": scoring.run,
    "step": step.run,
    "memory": memory.run,
    "plan": plan.run,
    "precision": precision.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "small_model",
        nargs="?",
        default="HuggingFaceTB/SmolLM2-135M-Instruct",
        help="or a local copy of it",
    )
    parser.add_argument("--model", default="Qwen/Qwen2.5-Coder-0.5B-Instruct", help="for the step")
    parser.add_argument("--gsm8k", help="a local copy of GSM8K's training set")
    parser.add_argument("--micro-batches", nargs="+", type=int, default=[1, 2, 4, 8])
    parser.add_argument("--traces", type=Path, help="JSONL: problem, solution, answer, completion")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--output", type=Path, default=Path("outputs/bench.json"))
    options = parser.parse_args()
    console.configure()
    console.hide_loading_bars()
    results = read_json(options.output) if options.output.exists() else {}
    for name in options.only:
        for measured in PARTS[name](options):
            results[name] = {
                "hardware": hardware(),
                "repeats": options.repeats,
                "results": measured,
            }
            write_json(options.output, results)
        print(json.dumps({name: results[name]}, indent=2), flush=True)


if __name__ == "__main__":
    main()
