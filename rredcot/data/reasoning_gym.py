"""The tasks of the library reasoning-gym, judged by its own scorers.

The library runs in a worker process. That gives a deadline to scorers that can hang, keeps its
random draws apart from training's, and makes the same problems in every process.
"""

import hashlib
import inspect
import json
import logging
import os
import random
import re
from collections.abc import Iterator, Sequence
from dataclasses import field, fields, replace
from functools import cache
from typing import Any, Literal, Self

from rredcot.data.rows import Candidate, Row, RowFilter, Rows, collect
from rredcot.errors import RredcotError, did_you_mean, require
from rredcot.grading.boxes import find_boxes
from rredcot.grading.calling import Reward
from rredcot.grading.extract import after_thinking, find_answer
from rredcot.grading.references import clean_solution
from rredcot.grading.rewards import OpenRs, Verifier, replies
from rredcot.grading.worker import Worker
from rredcot.settings import Count, Positive, Raw, settings

log = logging.getLogger(__name__)

_WORKER = Worker(__name__)
_SECONDS_TO_GENERATE = 120
# A task with many right answers has no `answer`, but may give an example under one of these keys.
_EXAMPLES = ("possible_answer", "example_answer", "example_correct_answer")
_LATEX_TEXT = re.compile(r"\\(?:text\w*|mathrm)\{([^{}]*)\}")
# Some scorers run the answer as Python. For each call that does, the only texts that may reach it:
# a list with no call, attribute or keyword, and a formula with no string and no name but these.
_HARMLESS = {
    "eval(answer": r"""[-A-Z0-9_\s,\[\]'"]*""",
    "parse_expr(answer": (
        r"(?:\b(?:a?(?:sin|cos|tan)h?|sec|csc|cot|exp|log|ln|sqrt|Abs|pi|[a-zA-Z])\b"
        r"|[-+*/^().\d\s])*"
    ),
}


@settings
class ReasoningGym:
    """Up to `limit` distinct problems of a `task`, which is generated with its own `options`.

    A problem's text decides its split, so the two share none, whatever their options and limits.
    """

    task: str
    options: Raw = field(default_factory=dict)
    split: Literal["train", "test"] = "train"
    limit: Count = 4096
    instruction: str = ""
    timeout: Positive = 10.0

    def check(self) -> None:
        require("reasoning_gym", extra="reasoning-gym", needed_by="dataset=reasoning_gym")
        if fault := self._generate("find_fault"):
            raise RredcotError(fault)

    def held_out(self) -> Self:
        return replace(self, split="test", limit=min(self.limit, 256))

    def load(
        self,
        *,
        need: int | None = None,
        seed: int = 0,
        reject: RowFilter | None = None,
        answers: bool = False,
    ) -> Rows:
        """Some tasks are slow to generate, so only the problems that are drawn are made."""
        self.check()
        numbers = list(range(self._size))
        if need:
            random.Random(seed).shuffle(numbers)
        rows = collect(self._rows(numbers, answers), min(need or self.limit, self.limit), reject)
        return replace(rows, total=self.limit)

    def judged_by(self, reward: Reward) -> Reward:
        """The task's scorer takes the verifier's place. A reward that the user chose stays."""
        if isinstance(reward, OpenRs):
            raise RredcotError(
                "reward=open_rs grades mathematics, and reasoning-gym has its own scorers. Leave "
                "it out, or penalise length with 'reward=[verifier,overlong]'."
            )
        return self.task_score if isinstance(reward, Verifier) else reward

    def task_score(self, *, problem_number: Sequence[int], **batch: Any) -> list[float]:
        """Return the scorer's value for each completion's final answer, with its partial credit."""
        scores = list(map(self._score, problem_number, replies(batch)))
        if batch.get("log_metric"):
            batch["log_metric"]("accuracy", scores.count(1) / len(scores))
        return scores

    def _score(self, number: int, completion: str) -> float:
        reply, is_finished = after_thinking(completion, thinking_open=False)
        if not is_finished:
            return 0.0
        try:
            return _WORKER.ask("score", self._recipe, str(number), reply, timeout=self.timeout)
        except (RuntimeError, TimeoutError) as error:
            # No opinion would spare a nonsensical answer the disadvantage of a wrong one.
            log.warning("The scorer of %s counts %.80r as wrong: %r", self.task, reply[-80:], error)
            return 0.0

    def _rows(self, numbers: list[int], answers: bool) -> Iterator[Candidate]:
        seen = set()
        for number in numbers:
            try:
                question, answer, solutions, metadata = self._generate("problem", str(number))
            except RuntimeError:  # Some generators give up on some seeds.
                yield Row(str(number), "", ""), "not_generated"
                continue
            is_test = hashlib.sha256(question.encode()).digest()[0] < 128
            if is_test != (self.split == "test") or question in seen:
                continue
            seen.add(question)
            problem = f"{question.rstrip()}\n\n{self.instruction}".rstrip()
            extra = {"problem_number": number, "metadata": metadata}
            row = Row(f"{self.task}-{number}", problem, answer, solutions, extra=extra)
            yield row, "no_answer" if answers and not answer else None

    def _generate(self, function: str, *texts: str) -> Any:
        try:
            return _WORKER.ask(function, self._recipe, *texts, timeout=_SECONDS_TO_GENERATE)
        except TimeoutError:
            raise RredcotError(
                f"A problem of {self.task} takes over {_SECONDS_TO_GENERATE} seconds to generate. "
                "Choose easier dataset.options."
            ) from None

    @property
    def _size(self) -> int:
        """How many problems to generate, of which about half fall in the other split."""
        return 2 * self.limit

    @property
    def _recipe(self) -> str:
        """All that the worker needs to know to make the same problems again."""
        return json.dumps([self.task, self.options, self._size])


# What runs in the worker.


def warm_up() -> None:
    import reasoning_gym  # noqa: F401

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Some tasks print as they go.


def find_fault(recipe: str) -> str | None:
    """Return what is wrong with the task's name or options, if anything is."""
    from reasoning_gym.factory import DATASETS

    task, options, _ = json.loads(recipe)
    tasks = DATASETS.keys() - {"composite"}  # That one is the library's dataset=mixture.
    if task not in tasks:
        return f"reasoning-gym has no task '{task}'. {did_you_mean(task, tasks)}"
    known = {each.name for each in fields(DATASETS[task][1])} - {"seed", "size"}
    if unknown := sorted(options.keys() - known):
        return f"The task {task} has no option '{unknown[0]}'. {did_you_mean(unknown[0], known)}"
    try:
        _dataset(recipe)
    except Exception as error:  # Most of the library's checks are assertions.
        return f"The task {task} refuses dataset.options or dataset.limit: {error}"
    return None


def problem(recipe: str, number: str) -> tuple[str, str, tuple[str, ...], Raw]:
    """Return a problem's question, a right answer if one is known, its solutions and metadata."""
    entry = _entry(recipe, int(number))
    metadata = json.loads(json.dumps(entry["metadata"], default=str))
    answer = entry["answer"] or next(filter(None, map(metadata.get, _EXAMPLES)), "")
    # What other tasks call their `solution` is only the answer again.
    solutions = (clean_solution(metadata["answer_cot"]),) if "answer_cot" in metadata else ()
    text = answer if isinstance(answer, str) else json.dumps(answer)
    return entry["question"], text, solutions, metadata


def score(recipe: str, number: str, reply: str) -> float:
    """Return the task's score for the answer in `reply`, the text after the thinking."""
    dataset, entry = _dataset(recipe), _entry(recipe, int(number))
    # The task's own answer is safe to score, though it may have braces that do not pair.
    _, box, boxed = reply.rpartition("\\boxed{")
    if box and entry["answer"] and boxed.startswith(entry["answer"] + "}"):
        return float(dataset.score_answer(entry["answer"], entry))
    answer = _final_answer(reply)
    if not answer:
        return 0.0
    if type(dataset).__name__ == "GameOfLifeHaltingDataset":  # Its scorer accepts any text.
        return float(answer.lower() == entry["answer"].lower())
    code = inspect.getsource(dataset.score_answer)
    for call, harmless in _HARMLESS.items():
        if call in code and not re.fullmatch(harmless, answer, re.ASCII):
            return 0.0
    return float(dataset.score_answer(answer, entry))


def _final_answer(reply: str) -> str | None:
    """A box or the library's tags are taken as written, since a scorer may want every line."""
    from reasoning_gym.utils import extract_answer

    if boxes := find_boxes(reply):
        return _LATEX_TEXT.sub(r"\1", boxes[-1].content)
    stated = find_answer(reply)
    return extract_answer(reply) or (stated.value if stated else None)


@cache
def _dataset(recipe: str) -> Any:
    from reasoning_gym import create_dataset

    task, options, size = json.loads(recipe)
    _seed_globally(0)
    return create_dataset(task, seed=1, size=size, **options)


@cache
def _entry(recipe: str, number: int) -> Raw:
    dataset = _dataset(recipe)
    _seed_globally(number)
    return dataset[number]


def _seed_globally(seed: int) -> None:
    """Some generators draw from these, beside a generator of their own."""
    import numpy

    random.seed(seed)
    numpy.random.seed(seed)
