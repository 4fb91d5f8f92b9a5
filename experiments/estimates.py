"""Store what `task=plan` estimates for the paper's runs: `python -m experiments.estimates`.

The plan needs no weights. Here the models' sizes come from `tests/real_configs.py`, so it needs no
Hub either, and any real tokenizer counts the tokens of the probes.
"""

import argparse
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from transformers import AutoTokenizer

from rredcot import run
from rredcot.files import read_json, write_json
from tests import real_configs

ONE, EIGHT, LONG = "plan.gpus=1", "plan.gpus=8 plan.sharded=true", "plan.mean_tokens=8000"
COMMANDS = {
    "qwen3_4b": [
        f"+experiment=qwen3_4b_numina{arm} {gpus} {length}".strip()
        for arm in ("", "_grpo")
        for gpus in (ONE, EIGHT)
        for length in ("", LONG)
    ],
    "r1_1p5b": [f"+experiment=r1_1p5b_open_rs{arm} {ONE}" for arm in ("", "_grpo")],
}
# Synchronous against asynchronous training, on one node and on two.
COMPARED = [
    f"+experiment=qwen3_4b_numina_async plan.nodes={nodes} plan.gpus=8 {length}".strip()
    for nodes in (1, 2)
    for length in ("", LONG)
]
KEPT = ("fits", "peak_gb", "host_gb", "disk_gb", "hours", "gpus", "gpu_gb")


def plan(command: str, model: Path, kept: tuple[str, ...] = KEPT) -> dict[str, object]:
    with TemporaryDirectory() as folder:
        words = ["task=plan", *command.split(), f"model.path={model}", f"output_dir={folder}/plan"]
        with patch.object(sys, "argv", ["rredcot", *words]):
            run.main()
        summary = read_json(Path(folder, "plan", "summary.json"))
    return {key: summary[key] for key in kept}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tokenizer", nargs="?", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    tokenizer = AutoTokenizer.from_pretrained(parser.parse_args().tokenizer)
    results, plans = Path(__file__).parent / "results", {}
    for name, commands in COMMANDS.items():
        with TemporaryDirectory() as folder:
            model = real_configs.save(Path(folder), name)
            tokenizer.save_pretrained(model)
            plans |= {command: plan(command, model) for command in commands}
            if name == "qwen3_4b":
                kept = ("gpus", "server_gpus", "compared")
                compared = {command: plan(command, model, kept) for command in COMPARED}
                write_json(results / "asynchronous_estimates.json", compared)
    write_json(results / "estimates.json", plans)


if __name__ == "__main__":
    main()
