"""Loading a task's rows, and making sure that they fit the model."""

import inspect
import logging
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from rredcot.cli import golds, prompts
from rredcot.cli.config import Config
from rredcot.credit.assigner import tokens_needed
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.estimators.subgoals import Subgoals
from rredcot.credit.reward import Probability, final_answer_queries
from rredcot.credit.rollout import Rollout, Span
from rredcot.credit.trace import Trace
from rredcot.data.overlap import Benchmark
from rredcot.data.rows import Row, Rows, Source, identity
from rredcot.data.sources import File, is_same_set
from rredcot.data.stream import Stream
from rredcot.environments.episodes import Episode
from rredcot.errors import RredcotError
from rredcot.grading.calling import check_arguments
from rredcot.grading.rewards import Sum
from rredcot.models.chat import Chat
from rredcot.models.prompt import Prompt
from rredcot.models.sampling import stop_strings_in
from rredcot.runs import console, ranks, resume

log = logging.getLogger(__name__)

Questions = Mapping[str, Sequence[Row]]

_SHOWN_CHARS = 2000


def check_sources(*sources: object) -> None:
    for source in sources:
        if check := getattr(source, "check", None):
            check()


def open_chat(config: Config) -> Chat:
    console.hide_loading_bars()
    chat = config.model.chat()
    # Evaluation, credit and analysis stop where training does.
    stop_strings = stop_strings_in(config.trainer.get("generation_kwargs"))
    chat.stop_strings = stop_strings or chat.stop_strings
    return config.environment.equip(chat) if config.environment else chat


def _first_start(config: Config) -> dict[str, Any] | None:
    """Return what a resumed run recorded when it began."""
    starts = resume.starts(Path(config.output_dir).expanduser()) if config.resume else []
    return starts[0] if starts else None


def needs_answers(config: Config, source: Source) -> bool:
    """A user's reward may read `answer` too, so a set that mostly has one loses the other rows."""
    if not all(Sum.of(config.reward).is_own):
        if config.needs_answers is False:
            raise RredcotError("needs_answers=false takes a reward of your own. Add reward=custom.")
        return True
    if config.needs_answers is not None:
        return config.needs_answers
    some = _load(source, answers=False, need=200, seed=0).kept
    return 2 * sum(bool(row.answer) for row in some) > len(some)


class _Filter:
    """Gives the reason why a run cannot use a row that its source finds usable."""

    def __init__(self, config: Config, chat: Chat | None, questions: Questions) -> None:
        self._chat, self._max_tokens = chat, config.max_prompt_tokens
        sources = config.eval.benchmarks if config.eval else {}
        self._not_held_out = [n for n in questions if is_same_set(sources[n], config.dataset)]
        self._benchmarks = {
            name: Benchmark(asked, config.model.prompt)
            for name, asked in questions.items()
            if name not in self._not_held_out
        }
        self._copied: dict[str, set[str]] = {}

    def __call__(self, row: Row) -> str | None:
        reason = None
        for name, benchmark in self._benchmarks.items():
            if ids := benchmark.copied_by(row):
                self._copied.setdefault(name, set()).update(ids)
                reason = "in_benchmark"
        if not reason and self._chat and len(self._chat.prompt_ids(row)) > self._max_tokens:
            return "prompt_too_long"
        return reason

    def report(self) -> dict[str, Any]:
        """Log and return the questions whose copies were dropped, and the benchmarks trained on."""
        for name in self._not_held_out:
            log.info("The benchmark %s is the training set, so it is not held out.", name)
        for name, ids in self._copied.items():
            log.info("%d questions of %s are training rows too, which are dropped.", len(ids), name)
        overlap = {name: sorted(ids) for name, ids in self._copied.items()}
        return {"overlap": overlap, "not_held_out": self._not_held_out}


def open_stream(config: Config, chat: Chat, questions: Questions, *, shuffle: bool) -> Stream:
    """Return the rows in the order in which a run of `trainer.max_steps` takes them."""
    answers = needs_answers(config, config.dataset)

    def draw(need: int) -> Rows:
        count = need if shuffle else None
        return load_rows(config, chat, count, answers=answers, questions=questions)

    return Stream(draw, config.seed if shuffle else None)


def load_rows(
    config: Config,
    chat: Chat | None,
    need: int | None = None,
    *,
    answers: bool = True,
    questions: Questions | None = None,
) -> Rows:
    """Return the dataset's usable rows, and log what the model will see of them.

    Copies of the `questions` are dropped, and with a `chat` so are overlong prompts. Without
    `answers`, rows need none.
    """
    reject, first = _Filter(config, chat, questions or {}), _first_start(config)
    rows = _load(
        config.dataset,
        need=need,
        seed=config.seed,
        reject=reject,
        answers=answers,
        keep_doubtful=config.task in ("credit", "analysis") and isinstance(config.dataset, File),
        read_whole=first is not None and resume.read_whole_set(first),
    )
    if not rows.kept:
        raise RredcotError(f"The dataset has no usable row. Dropped: {counts(rows.dropped)}.")
    rows.about.update(reject.report())
    prompt = config.model.prompt
    _check_prompts(config, rows, "the dataset", is_benchmark=False)
    if "columns" in rows.about:
        log.info(
            "Columns: %s. Left out: %s.", _taken(rows), ", ".join(rows.about["left_out"]) or "none"
        )
    _show(rows.kept[0], prompt, chat)
    rows.about["repeats"] = len(rows.kept) - len({identity(row, prompt) for row in rows.kept})
    if rows.about["repeats"]:
        log.info("%d rows repeat an earlier question. They are kept.", rows.about["repeats"])
    if not answers and (count := sum(not row.answer for row in rows.kept)):
        log.info("%d of %d rows have no answer.", count, len(rows.kept))
    if config.task == "train" and ranks.is_main() and not all(Sum.of(config.reward).is_own):
        golds.log_unreadable(rows.kept, config.verifier)
    if _wants_solutions(config) and not any(row.solutions for row in rows.kept):
        log.warning(
            "No row has a reference solution, so credit has only the answers and the rollouts to "
            "go by. If a column holds solutions, name it with dataset.columns.solution=NAME."
        )
    return rows


def load_questions(config: Config) -> Questions:
    """Return each benchmark's first `limit` distinct questions.

    Copies are not independent, and would narrow every interval.
    """
    evaluation = config.eval
    if evaluation is None:
        return {}
    if evaluation.by == "reward" and has_probability(config):
        raise RredcotError("The probability reward cannot evaluate. Use eval.by=auto.")
    questions = {}
    for name, source in evaluation.benchmarks.items():
        answers = needs_answers(config, source)
        rows = _load(source, answers=answers, keep_doubtful=isinstance(source, File))
        if "columns" in rows.about:
            log.info("Columns of %s: %s.", name, _taken(rows))
        _check_prompts(config, rows, name, is_benchmark=True)
        distinct: dict[Hashable, Row] = {}
        for row in rows.kept:
            distinct.setdefault(identity(row, config.model.prompt), row)
        if copies := len(rows.kept) - len(distinct):
            log.warning(
                "%s has %d copies of its %d questions. Each is asked as one; eval.samples says "
                "how often.",
                *(name, copies, len(distinct)),
            )
        questions[name] = list(distinct.values())[: evaluation.limit]
    return questions


def _check_prompts(config: Config, rows: Rows, source: str, *, is_benchmark: bool) -> None:
    prompt = config.model.prompt
    prompt.check(rows.kept, source)
    prompts.check_references(prompt, rows, source, is_benchmark=is_benchmark)
    # A user's own code may be what reads a column, and a resumed run's prompts are settled.
    if any(Sum.of(config.reward).is_own) or config.environment or _first_start(config):
        return
    for name in rows.about.get("unclear", ()):
        if f"{{{name.casefold()}" not in f"{prompt.system} {prompt.user}".casefold():
            shown = ",".join(rows.about["columns"]["problem"])
            raise RredcotError(
                f"The column '{name}' of {source} may be a part of the problem. Show it with "
                f"'dataset.columns.problem=[{shown},{name}]', or leave it out with "
                f"'dataset.columns.problem=[{shown}]'. For a benchmark, the key begins with "
                "eval.benchmarks.NAME."
            )


def check_rewards(config: Config, rows: Sequence[Row], questions: Questions, chat: Chat) -> None:
    """Find an argument that a reward or an environment will not get, before any rollout is made."""
    from rredcot.training.dataset import as_arguments

    episode, environment = Episode([]), config.environment
    if environment:
        episode = Episode([], messages=[{"role": "assistant"}], instance=environment.kind)
        for source, asked in {"the dataset": rows, **questions}.items():
            for row in {tuple(row.extra): row for row in asked}.values():
                environment.check_columns(row, source)

    def check(row: Row, more: Iterable[str], source: str) -> None:
        given = dict.fromkeys([*as_arguments(row, chat, episode, extra=False), *more])
        for part in Sum.of(config.reward).parts:
            check_arguments(part, given, source)

    if rows:
        scored = ["answer_logps"] if has_probability(config) else []
        check(rows[0], [*scored, *(name for row in rows for name in row.extra)], "the dataset")
    for name, asked in questions.items():
        if config.eval and config.eval.by_reward(asked):
            for extra, row in {tuple(row.extra): row for row in asked}.items():
                check(row, extra, f"row {row.id} of the benchmark {name}")


def _load(source: Source, **options: Any) -> Rows:
    """A user's source need take no more than `need`, `seed` and `reject`."""
    taken = {"need", "seed", "reject", *inspect.signature(source.load).parameters}
    return source.load(**{name: value for name, value in options.items() if name in taken})


def _taken(rows: Rows) -> str:
    roles = rows.about["columns"].items()
    return "; ".join(f"{role} from {', '.join(names)}" for role, names in roles)


def _show(row: Row, prompt: Prompt, chat: Chat | None) -> None:
    if chat:
        text = "".join(chat.pieces(chat.prompt_ids(row)))
    else:
        text = "\n".join(f"[{turn['role']}] {turn['content']}" for turn in prompt.turns(row))
    if (cut := len(text) - _SHOWN_CHARS) > 0:
        half = _SHOWN_CHARS // 2
        text = f"{text[:half]} [… {cut} characters …] {text[-half:]}"
    answer = f"the answer {row.answer!r:.100}" if row.answer else "no answer"
    log.info("The prompt of row %s, which has %s:\n%s", row.id, answer, text)


def has_probability(config: Config) -> bool:
    return any(isinstance(part, Probability) for part in Sum.of(config.reward).parts)


def _wants_solutions(config: Config) -> bool:
    estimator = config.estimator
    weighted = isinstance(estimator, Reference) and estimator.solution_weight > 0
    return weighted or isinstance(estimator, Subgoals)


def counts(reasons: Counter[str]) -> str:
    return ", ".join(f"{count} {reason}" for reason, count in reasons.most_common()) or "none"


def evaluation_length(config: Config, questions: Questions, chat: Chat) -> int:
    """Return the most tokens that a question and its completion take, if the model has them."""
    if config.eval is None:
        return 0
    rows = [row for benchmark in questions.values() for row in benchmark]
    prompt = max((len(chat.prompt_ids(row)) for row in rows), default=0)
    context, completion = config.model.context_length(), config.eval.max_tokens
    if context and prompt + completion > context:
        raise RredcotError(
            f"An evaluation prompt of {prompt} tokens and a completion of {completion} exceed the "
            f"model's context of {context}. Set eval.max_tokens to {context - prompt} or less."
        )
    return _with_room_for_reset(config, prompt + completion)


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
    return _with_room_for_reset(config, max(size[0] for size in sizes) + completion)


def _with_room_for_reset(config: Config, length: int) -> int:
    """What an environment's `reset` will add to a prompt is not known yet."""
    if config.environment is None or config.environment.kind is None:
        return length
    longer = length + config.max_prompt_tokens
    return min(longer, config.model.context_length() or longer)


def _prompt_and_probe(config: Config, row: Row, chat: Chat) -> tuple[int, int]:
    """Measure the probes on a completion that is just the right answer."""
    ids = chat.encode(f"{chat.cues.close_thinking}{chat.cues.answer}{row.answer}}}")
    spans = (Span("answer", 0, len(ids)),)
    rollout = Rollout(chat.prompt_ids(row), ids, row.answer, row.solutions, spans=spans)
    trace = Trace.read(rollout, chat)
    more = final_answer_queries(trace, chat) if has_probability(config) else []
    prompt = len(trace.rollout.prompt_ids)
    return prompt, tokens_needed(config.estimator, trace, chat, more) - prompt


def require_completions(rows: Sequence[Row]) -> None:
    if all(row.completion is None and "completion_ids" not in row.extra for row in rows):
        raise RredcotError(
            "No row has a completion. Use dataset=file with a `completion` column, or name "
            "yours in dataset.columns.completion. The rows also need an answer or a solution."
        )
