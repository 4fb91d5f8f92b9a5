"""Does credit blame the one wrong call of an episode? Scripted from GSM8K's worked sums.

`write` makes the episodes for `task=credit`, and `count` reads what that wrote. The wrong call is
the first, second and third in turn, and later calls use its result.

    python -m experiments.wrong_call write gsm8k_test.jsonl episodes.jsonl
    python -m rredcot.run task=credit model=qwen_0p5b_calculator environment=calculator \\
        segmenter=turns dataset=file dataset.path=episodes.jsonl output_dir=outputs/paper_text
    python -m experiments.wrong_call count outputs/paper_text found.json
"""

import argparse
import random
import re
from collections.abc import Iterator
from itertools import cycle, islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from rredcot.environments.calculator import calculator
from rredcot.evaluation.statistics import wilson_interval
from rredcot.files import read_json, read_jsonl, write_json, write_jsonl

CALLS = 3
_SUM = re.compile(r"<<([\d.+\-*/() ]+)=([\d.]+)>>")
_NUMBER = re.compile(r"\d*\.?\d+")


def episodes(problems: list[dict[str, str]], reference: str) -> Iterator[dict[str, Any]]:
    """The wrong call is the first, second and third in turn. Later calls use its result."""
    rng, places = random.Random(0), cycle(range(CALLS))
    wrong = next(places)
    for index, problem in enumerate(problems):
        worked, _, answer = (part.strip() for part in problem["answer"].partition("####"))
        sums = _SUM.findall(worked)
        is_plain = all(len(_NUMBER.findall(text)) > 1 for text, _ in sums)
        if len(sums) != CALLS or sums[-1][1] != answer or not is_plain:
            continue
        right = [text for text, _ in sums]
        called = _with_mistake(right, wrong, rng)
        if calculator(called[-1]) == answer:
            continue
        yield {
            "id": f"{index}/{wrong}",
            "problem": problem["question"],
            "answer": answer,
            "solution": _turns(right) if reference == "calls" else _SUM.sub("", worked),
            "completion": _turns(called),
        }
        wrong = next(places)


def _with_mistake(right: list[str], wrong: int, rng: random.Random) -> list[str]:
    """The mistake is another operator, or an operand that is off by up to 3."""
    called, changed = [], dict[str, str]()
    for index, expression in enumerate(right):
        text = _NUMBER.sub(lambda number: changed.get(number[0], number[0]), expression)
        if index == wrong and rng.random() < 0.5:
            found = rng.choice(list(re.finditer(r"[-+*/]", text)))
            other = rng.choice([each for each in "+-*" if each != found[0]])
            text = text[: found.start()] + other + text[found.end() :]
        elif index == wrong:
            found = rng.choice(list(_NUMBER.finditer(text)))
            other = calculator(f"{found[0]} + {rng.randint(1, 3)}")
            text = text[: found.start()] + other + text[found.end() :]
        called.append(text)
        changed[calculator(expression)] = calculator(text)
    return called


def _turns(expressions: list[str]) -> list[dict[str, Any]]:
    turns: list[dict[str, Any]] = []
    for expression in expressions:
        call = {"function": {"name": "calculator", "arguments": {"expression": expression}}}
        turns.append({"role": "assistant", "content": "", "tool_calls": [call]})
        turns.append({"role": "tool", "content": calculator(expression)})
    last = f"The answer is \\boxed{{{turns[-1]['content']}}}."
    return [*turns, {"role": "assistant", "content": last}]


def count(lines: list[dict[str, Any]]) -> dict[str, Any]:
    """Return how often each score is lowest at the wrong call. Calls that tie share the hit."""
    wrong = np.array([int(line["id"].rpartition("/")[2]) for line in lines])
    lengths = [[b - a for a, b in pairwise(line["boundaries"])] for line in lines]
    scores = {"delta": [line["delta"] for line in lines], "longest turn": np.negative(lengths)}
    scores |= {name: [line["terms"][name] for line in lines] for name in lines[0]["terms"]}
    results: dict[str, Any] = {"episodes": len(lines)}
    for name, values in scores.items():
        lowest = np.asarray(values) == np.min(values, axis=1, keepdims=True)
        hits = lowest[np.arange(len(lines)), wrong] / lowest.sum(axis=1)
        by_place = [round(hits[wrong == place].mean(), 3) for place in range(CALLS)]
        interval = wilson_interval(hits.tolist())
        found = {key: round(value, 3) for key, value in vars(interval).items()}
        results[name] = found | {"by_place": by_place}
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(dest="command", required=True)
    write, counting = commands.add_parser("write"), commands.add_parser("count")
    write.add_argument("gsm8k", type=Path, help="a JSONL file with `question` and `answer`")
    write.add_argument("--reference", choices=["text", "calls"], default="text")
    write.add_argument("--episodes", type=int, default=102)
    counting.add_argument("run", type=Path, help="the folder of task=credit")
    for command in write, counting:
        command.add_argument("output", type=Path)
    options = parser.parse_args()
    if options.command == "write":
        made = episodes(read_jsonl(options.gsm8k), options.reference)
        write_jsonl(options.output, islice(made, options.episodes))
        return
    results = read_json(options.output) if options.output.exists() else {}
    results[options.run.name] = count(read_jsonl(options.run / "credit.jsonl"))
    write_json(options.output, results)


if __name__ == "__main__":
    main()
