"""Store the numbers of docs/tutorial.md and draw its picture: `python experiments/tutorial.py`."""

import argparse
from pathlib import Path
from typing import Any

from transformers import AutoModelForCausalLM, AutoTokenizer

from rredcot import Credit, Method, compute_credit
from rredcot.analysis.drawing import COLOURS, save_figure
from rredcot.files import write_jsonl

ROOT = Path(__file__).parents[1]
TRACE = {
    "problem": "Ada buys 3 boxes of 6 eggs and uses 4. How many eggs are left?",
    "solution": "She buys 3 * 6 = 18 eggs. Then 18 - 4 = 14 are left.",
    "answer": "14",
    "completion": """1. Understand the scenario: Ada buys 3 boxes of 6 eggs and uses 4.
2. Break down the information into manageable parts:
- 3 boxes of 6 eggs = 3 x 6 = 18 eggs
- 4 eggs are used to make 18 eggs
3. Add the remaining 18 eggs to the total: 18 + 18 = 36 eggs

The final answer is 36 eggs.""",
}


def draw(figure: Any, credits: dict[str, Credit]) -> None:
    figure.set_size_inches(10, 3)
    panels = figure.subplots(1, len(credits), sharex=True, sharey=True)
    for axes, (name, credit) in zip(panels, credits.items(), strict=True):
        values = credit.token_advantages
        colours = [COLOURS[0] if value > 0 else COLOURS[1] for value in values]
        axes.barh(range(len(values)), values, color=colours)
        axes.axvline(credit.advantage, color="black", linestyle="--", linewidth=1, label="GRPO")
        axes.set(title=name, xlabel="advantage of each token")
        axes.set_yticks(range(len(values)), [text.strip() for text in credit.segments])
    panels[0].invert_yaxis()
    panels[-1].legend()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", nargs="?", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    path = parser.parse_args().model
    model = AutoModelForCausalLM.from_pretrained(path, dtype="float32")
    tokenizer = AutoTokenizer.from_pretrained(path)
    subgoals = Method.recommended(baseline_in_training=False)
    methods = {"the paper's method": Method.paper(), "subgoals": subgoals}
    credits = {
        name: compute_credit(model, tokenizer, **TRACE, advantage=-1.0, method=method)
        for name, method in methods.items()
    }
    records = [credit.record(estimator=name) for name, credit in credits.items()]
    write_jsonl(ROOT / "experiments" / "results" / "tutorial.jsonl", records)
    save_figure(ROOT / "docs" / "images" / "tutorial.png", lambda figure: draw(figure, credits))


if __name__ == "__main__":
    main()
