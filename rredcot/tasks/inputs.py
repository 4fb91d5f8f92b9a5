"""Loading a task's rows, and making sure that they fit the model."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence

from rredcot.config.schema import Config
from rredcot.credit.method import final_answer_query, tokens_needed
from rredcot.credit.reward import Probability
from rredcot.credit.trace import Rollout, Trace
from rredcot.data.overlap import overlap
from rredcot.data.rows import Row, Rows
from rredcot.errors import RredcotError
from rredcot.evaluation.evaluate import Evaluation
from rredcot.models.chat import Chat
from rredcot.runs import console

log = logging.getLogger(__name__)

Questions = Mapping[str, Sequence[Row]]


def check_sources(*sources: object) -> None:
    for source in sources:
        if check := getattr(source, "check", None):
            check()


def open_chat(config: Config) -> Chat:
    console.hide_loading_bars()
    return config.model.chat()


def load_rows(config: Config, chat: Chat | None, need: int | None = None) -> Rows:
    """Return the dataset's usable rows. With a `chat`, overlong prompts are dropped too."""

    def overlong(row: Row) -> str | None:
        assert chat is not None
        too_long = len(chat.prompt_ids(row.problem)) > config.max_prompt_tokens
        return "prompt_too_long" if too_long else None

    rows = config.dataset.load(need=need, seed=config.seed, reject=overlong if chat else None)
    if not rows.kept:
        raise RredcotError(f"The dataset has no usable row. Dropped: {counts(rows.dropped)}.")
    return rows


def load_questions(evaluation: Evaluation) -> Questions:
    sources = evaluation.benchmarks.items()
    return {name: source.load().kept[: evaluation.limit] for name, source in sources}


def warn_of_overlap(rows: Sequence[Row], questions: Questions) -> dict[str, list[str]]:
    """Return, by benchmark, the ids of the questions that training would see."""
    shared = {name: ids for name, asked in questions.items() if (ids := overlap(rows, asked))}
    for name, ids in shared.items():
        log.warning(
            "%d questions of %s also appear in training, such as id %s. Scores will be inflated.",
            *(len(ids), name, ids[0]),
        )
    return shared


def counts(reasons: Counter[str]) -> str:
    return ", ".join(f"{count} {reason}" for reason, count in reasons.most_common()) or "none"


def evaluation_length(config: Config, questions: Questions, chat: Chat) -> int:
    """Return the most tokens that a question and its completion take, if the model has them."""
    if config.eval is None:
        return 0
    rows = [row for benchmark in questions.values() for row in benchmark]
    prompt = max((len(chat.prompt_ids(row.problem)) for row in rows), default=0)
    context, completion = config.model.context_length(), config.eval.max_tokens
    if context and prompt + completion > context:
        raise RredcotError(
            f"An evaluation prompt of {prompt} tokens and a completion of {completion} exceed the "
            f"model's context of {context}. Set eval.max_tokens to {context - prompt} or less."
        )
    return prompt + completion


def training_length(config: Config, rows: Sequence[Row], chat: Chat, completion: int) -> int:
    """Return the most tokens that a rollout takes, if the model also has room for its probes."""
    sizes = [(*_prompt_and_probe(config, row, chat), row.id) for row in rows]
    prompt, probe, row_id = max(sizes, key=lambda size: size[0] + size[1])
    context = config.model.context_length()
    if context and prompt + completion + probe > context:
        fixes = ["lower max_prompt_tokens"]
        if probe > 32:
            fixes.insert(0, "cap the solutions with estimator.max_solution_tokens")
        if (room := context - prompt - probe) > 0:
            fixes.insert(0, f"set trainer.max_completion_length to {room} or less")
        raise RredcotError(
            f"Row {row_id} needs {prompt} prompt + {completion} completion + {probe} probe tokens, "
            f"but the model's context is {context}. To fix it, {', or '.join(fixes)}."
        )
    return max(size[0] for size in sizes) + completion


def _prompt_and_probe(config: Config, row: Row, chat: Chat) -> tuple[int, int]:
    """Measure the probes on a completion that is just the right answer."""
    ids = chat.encode(f"{chat.cues.close_thinking}{chat.cues.answer}{row.answer}}}")
    trace = Trace.read(Rollout(chat.prompt_ids(row.problem), ids, row.answer, row.solutions), chat)
    trace.thinking, trace.boundaries = 0, [0]
    more = [final_answer_query(trace, chat)] if isinstance(config.reward, Probability) else []
    prompt = len(trace.rollout.prompt_ids)
    return prompt, tokens_needed(config.estimator, trace, chat, more) - prompt


def require_completions(rows: Sequence[Row]) -> None:
    if all(row.completion is None and "completion_ids" not in row.extra for row in rows):
        raise RredcotError(
            "No row has a completion. Use dataset=file with a `completion` column, or name "
            "yours in dataset.columns.completion."
        )
