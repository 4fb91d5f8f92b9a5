"""Store a release's runs here: `python -m tests.stored.record RELEASE CHECKOUT`.

CHECKOUT holds that release's code. The model is a random one, and every path is relative, so the
runs go on in any copy of this folder. Of each sweep, job 0 is short, and job 1 is where it leads.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests import tiny
from tests.cli.commands import ROWS

HERE = Path(__file__).parent
LOCAL = ["model=hf", "model.path=model", "dataset=file", "dataset.path=rows.jsonl", "logger=none"]
SHORT = [
    *LOCAL,
    "reward=probability",
    "model.prompt.user='{problem}'",
    "trainer.max_completion_length=8",
    "trainer.per_device_train_batch_size=4",
    "trainer.num_generations=2",
    # Adam's first steps would magnify the rounding in which two releases' gradients differ.
    "trainer.optim=sgd",
    "trainer.learning_rate=0.1",
]
# No segment is blank with these. Releases up to 0.2.0 would have let it stand alone.
CUT = ["segmenter=fixed", "segmenter.k=4"]
TRAIN = [*SHORT, *CUT, "eval=file", "eval.benchmarks.file.path=test.jsonl", "eval.samples=1"]
STUDY = ["task=analysis", "analysis.continuations=2", "dataset.limit=3"]
REUSE = ["trainer.num_iterations=2", "objective.supervised_weight=0.1"]
COMMANDS = {
    "train": [*TRAIN, "-m", "trainer.max_steps=2,5"],
    "lora": [*SHORT, *CUT, "model.lora.rank=4", "-m", "trainer.max_steps=1,3"],
    "eval": [*TRAIN, "task=eval"],
    "credit": [*LOCAL, "task=credit"],
    "analysis": [*LOCAL, *STUDY, "trainer.max_completion_length=40"],
    "reuse": [*SHORT, *CUT, *REUSE, "-m", "trainer.max_steps=1,4"],
    "recipe": [*SHORT, "+recipe=recommended", "-m", "trainer.max_steps=2,4"],
}
# What a release could not resume yet.
LACKS = {"25e2fa2": ["reuse", "recipe"], "ca34e45": ["recipe"]}
# One process for all commands, since the imports take longer than the runs.
_RUN_EACH = """
import json, sys
from rredcot.run import main
for command in json.loads(sys.argv[1]):
    sys.argv = ["rredcot", *command]
    main()
"""
# These are large, or name the machine, and no later release reads them.
_UNREAD = ["*.html", "*.png", "run.log", "multirun.yaml", "training_args.bin", "README.md", ".lock"]


def date_model(folder):
    """A study's stored rollouts go by the model's file times, which git does not keep."""
    for path in (folder / "model").iterdir():
        os.utime(path, (0, 0))


def write_inputs():
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1}
    tiny.save(HERE / "model", **sizes, tie_word_embeddings=True)
    questions = [{"problem": f"What is {n} + 1?", "answer": str(n + 1)} for n in range(3)]
    for name, rows in ("rows.jsonl", ROWS), ("test.jsonl", questions):
        (HERE / name).write_text("".join(json.dumps(row) + "\n" for row in rows))


def record(release, checkout):
    if not (HERE / "model").exists():
        write_inputs()
    date_model(HERE)
    names = [name for name in COMMANDS if name not in LACKS.get(release, ())]
    commands = [[*COMMANDS[name], f"output_dir={release}/{name}"] for name in names]
    environment = os.environ | {"PYTHONPATH": checkout}
    program = [sys.executable, "-c", _RUN_EACH, json.dumps(commands)]
    subprocess.run(program, cwd=HERE, env=environment, check=True)
    folder = HERE / release
    (HERE / "outputs" / "continuations").rename(folder / "continuations")
    shutil.rmtree(HERE / "outputs")
    for checkpoint in folder.glob("*/1/checkpoint-*"):
        shutil.rmtree(checkpoint)
    for pattern in [*_UNREAD, "final/**/tokenizer*", "final/**/*.jinja", "final/generation_*"]:
        for path in folder.rglob(pattern):
            path.unlink()


if __name__ == "__main__":
    record(*sys.argv[1:])
