"""Print the rows and prompts that the release in the working folder gives for `rows.jsonl`.

git archive 25e2fa2 | tar -x -C RELEASE
cd RELEASE && PYTHONPATH=. python CHECKOUT/tests/stored/reading/record.py > 25e2fa2.json
"""

import inspect
import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from rredcot.config.schema import check
from rredcot.tasks import inputs
from tests import tiny
from tests.cli.test_config import composed

ROWS = Path(__file__).parent / "rows.jsonl"
OVERRIDES = [
    *("model=hf", "dataset=numina", f"dataset.path={ROWS}", "seed=3"),
    *("eval=file", f"eval.benchmarks.file.path={ROWS}"),
    "model.prompt.system='Level {level}.'",
    "model.prompt.user='{problem} Hint: {solution}'",
]


def seen(config):
    chat = inputs.open_chat(config)
    takes_rows = "config" in inspect.signature(inputs.load_questions).parameters  # Not in 25e2fa2.
    questions = inputs.load_questions(config if takes_rows else config.eval)

    def described(row):
        prompt = chat.prompt_ids(row if takes_rows else row.problem)
        golds = [row.answer, *getattr(row, "other_answers", ())]
        return [row.id, golds, chat.tokenizer.decode(prompt)]

    training = inputs.load_rows(config, chat, 20).kept
    return {
        "training": list(map(described, training)),
        "benchmark": list(map(described, questions["file"])),
    }


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        found = seen(check(composed(*OVERRIDES, f"model.path={tiny.save(Path(folder))}")))
    lists = [
        f'"{name}": [\n' + ",\n".join(map(json.dumps, rows)) + "\n]" for name, rows in found.items()
    ]
    sys.stdout.write("{" + ",\n".join(lists) + "}\n")
