"""A task's inputs: its rows, its benchmarks' questions, and whether they fit the model."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from rredcot.cli.config import Config
from rredcot.credit.assigner import tokens_needed
from rredcot.credit.reward import Probability, final_answer_queries
from rredcot.credit.rollout import Rollout, Span
from rredcot.credit.trace import Trace
from rredcot.data.mixture import MixedStream, Mixture, Part, part_of
from rredcot.data.overlap import Benchmark
from rredcot.data.rows import Row, Rows, Source, identity, load_from
from rredcot.data.sources import File, is_same_set
from rredcot.data.stream import Stream
from rredcot.environments.episodes import Episode
from rredcot.errors import RredcotError
from rredcot.grading.calling import Reward, check_arguments
from rredcot.grading.rewards import Sum, reward_of
from rredcot.models.chat import Chat
from rredcot.models.sampling import stop_strings_in
from rredcot.runs import console, migrations
from rredcot.settings import Raw

log = logging.getLogger(__name__)

T = TypeVar("T")
# By the name of their benchmark.
Questions = Mapping[str, Sequence[Row]]

# Enough to tell what a set's columns hold.
_SAMPLE_ROWS = 200


def check_sources(*sources: object) -> None:
    """Have each part that can check its files, its server or its login do so."""
    for source in sources:
        if hasattr(source, "check"):
            source.check()


def open_chat(config: Config) -> Chat:
    console.hide_loading_bars()
    chat = config.model.chat()
    # Evaluation, credit and analysis stop where training does.
    stop_strings = stop_strings_in(config.trainer.get("generation_kwargs"))
    chat.stop_strings = stop_strings or chat.stop_strings
    return config.environment.equip(chat) if config.environment else chat


def needs_answers(config: Config, source: Any) -> bool:
    """Whether rows without an answer are dropped.

    A user's reward may read `answer` too, so a set that mostly has one loses the other rows.
    """
    if not all(Sum.of(reward_of(source, config.chosen_reward)).is_own):
        if config.needs_answers is False and not isinstance(source, Part):
            raise RredcotError("needs_answers=false takes a reward of your own. Add reward=custom.")
        return True
    if config.needs_answers is not None:
        return config.needs_answers
    sample = load_from(source_of(source), answers=False, need=_SAMPLE_ROWS, seed=0).kept
    return 2 * sum(bool(row.answer) for row in sample) > len(sample)


def open_stream(
    config: Config, chat: Chat, questions: Questions, *, shuffle: bool
) -> Stream | MixedStream:
    """Return the rows in the order in which a run of `trainer.max_steps` takes them."""

    def draw(own: Config, answers: bool, need: int) -> Rows:
        return load_rows(own, chat, need if shuffle else None, answers=answers, questions=questions)

    streams = {}
    for name, own in config.by_part().items():
        answers = needs_answers(own, own.dataset)  # Once, however often the stream draws.
        streams[name] = Stream(partial(draw, own, answers), config.seed if shuffle else None)
    if isinstance(config.dataset, Mixture):
        return MixedStream(config.dataset, streams)
    return streams[""]


def load_rows(
    config: Config,
    chat: Chat | None,
    need: int | None = None,
    *,
    answers: bool | None = None,
    questions: Questions | None = None,
) -> Rows:
    """Return the dataset's usable rows, or a random `need` of them, and log what the model sees.

    Copies of the `questions` and of validation rows are dropped, and with a `chat` so are overlong
    prompts. `answers` overrules `needs_answers`. Of a mixture, each part gives `need` rows.
    """
    dataset, prompt, starts = config.dataset, config.model.prompt, _starts(config)
    if isinstance(dataset, Mixture):
        load = partial(load_rows, chat=chat, need=need, answers=answers, questions=questions)
        return dataset.joined({name: load(own) for name, own in config.by_part().items()})
    what = _name_of(dataset)
    benchmarks, not_held_out = {}, []
    for name, asked in tests_among(config, questions or {}).items():
        assert config.eval is not None
        if is_same_set(source_of(config.eval.benchmarks[name]), source_of(dataset)):
            log.info("The benchmark %s is the training set, so it is not held out.", name)
            not_held_out.append(name)
        else:
            benchmarks[name] = Benchmark(asked, prompt)
    validation = Benchmark(validation_rows(config), prompt)
    copied: dict[str, set[str]] = {}  # The ids of the questions that are among the rows.

    def reject(row: Row) -> str | None:
        reason = "in_validation" if config.validation and validation.copied_by(row) else None
        for name, benchmark in benchmarks.items():
            if ids := benchmark.copied_by(row):
                copied.setdefault(name, set()).update(ids)
                reason = "in_benchmark"
        if not reason and _is_too_long(row, config, chat):
            return "prompt_too_long"
        return reason

    rows = load_from(
        dataset,
        need=need,
        seed=config.seed,
        reject=reject,
        answers=needs_answers(config, dataset) if answers is None else answers,
        keep_doubtful=config.task in ("credit", "analysis") and isinstance(dataset, File),
        read_whole=bool(starts) and migrations.read_whole_set(starts[0]),
    )
    if not rows.kept:
        raise RredcotError(f"There is no usable row in {what}. Dropped: {counts(rows.dropped)}.")
    _check_columns(config, rows, what, is_benchmark=False)
    for name, ids in copied.items():
        log.info("%d questions of %s are training rows too, which are dropped.", len(ids), name)
    rows.about["overlap"] = {name: sorted(ids) for name, ids in copied.items()}
    rows.about["not_held_out"] = not_held_out
    first = rows.kept[0]
    if chat:
        text = "".join(chat.pieces(chat.prompt_ids(first)))
    else:
        text = "\n".join(f"[{turn['role']}] {turn['content']}" for turn in prompt.turns(first))
    log.info("Row %s has the answer %.100r and the prompt:\n%.2000s", first.id, first.answer, text)
    if not any(row.solutions for row in rows.kept):
        log.info("No row has a reference solution. dataset.columns.solution can name a column.")
    return rows


def load_questions(config: Config, chat: Chat | None = None) -> Questions:
    """Return each benchmark's first `limit` distinct questions, and then the validation sets'.

    Copies are not independent, and would narrow every interval. With a `chat`, validation leaves
    out the overlong prompts that training drops too.
    """
    if config.eval is None:
        return {}
    if config.eval.by == "reward" and has_probability(config):
        raise RredcotError("The probability reward cannot evaluate. Use eval.by=auto.")
    questions = {}
    for name, source in tests_among(config, config.eval.benchmarks).items():
        answers = needs_answers(config, source)
        rows = load_from(source, answers=answers, keep_doubtful=isinstance(source, File))
        _check_columns(config, rows, f"the benchmark {name}", is_benchmark=True)
        distinct: dict[object, Row] = {}
        for row in rows.kept:
            distinct.setdefault(identity(row, config.model.prompt), row)
        if copies := len(rows.kept) - len(distinct):
            log.warning("%s has %d copies of its questions, which are left out.", name, copies)
        questions[name] = list(distinct.values())[: config.eval.limit]
    if config.validation:
        return {**questions, **_validation_questions(config, chat, questions)}
    return questions


def _validation_questions(config: Config, chat: Chat | None, tests: Questions) -> Questions:
    """Test questions are left out, since they must have no say in which checkpoint is the best."""
    assert config.eval is not None
    tested = Benchmark([row for rows in tests.values() for row in rows], config.model.prompt)
    questions = {}
    for name, source in config.validation.items():
        rows = source.load(answers=needs_answers(config, source))
        _check_columns(config, rows, f"the set {name}", is_benchmark=True)
        fitting = [row for row in rows.kept if not _is_too_long(row, config, chat)]
        asked = [row for row in fitting if not tested.copied_by(row)][: config.eval.limit]
        log.info("%s holds %d rows out, and evaluates %d.", name, len(rows.kept), len(asked))
        if asked:
            questions[name] = asked
    if not questions:
        raise RredcotError(
            "The validation set is empty: it rounds to no row, or has only test questions and "
            "prompts over max_prompt_tokens. Raise dataset.validation, or set it to null."
        )
    return questions


def validation_rows(config: Config) -> list[Row]:
    """Return all rows that are held out, whether they are evaluated or not."""
    sets = config.validation.values()
    return [row for each in sets for row in each.load(answers=needs_answers(config, each)).kept]


def tests_among(config: Config, benchmarks: Mapping[str, T]) -> dict[str, T]:
    """Leave out the validation sets."""
    return {name: each for name, each in benchmarks.items() if name not in config.validation}


def rows_by_part(config: Config, rows: Sequence[Row]) -> list[tuple[Config, list[Row]]]:
    """Return each part's config with its rows. Any other data set is one part."""
    return [
        (own, [row for row in rows if name in ("", part_of(row.id))])
        for name, own in config.by_part().items()
    ]


def _name_of(dataset: object) -> str:
    return f"the part {dataset.name}" if isinstance(dataset, Part) else "the dataset"


def source_of(source: Any) -> Source:
    """Return the data set behind a mixture's part or a validation set. Any other is its own."""
    return source.source if isinstance(source, Part) else source


def _is_too_long(row: Row, config: Config, chat: Chat | None) -> bool:
    return chat is not None and len(chat.prompt_ids(row)) > config.max_prompt_tokens


def _starts(config: Config) -> list[Raw]:
    """Return what a resumed run has recorded of its starts; none for a new run."""
    return migrations.starts(Path(config.output_dir).expanduser()) if config.resume else []


def _check_columns(config: Config, rows: Rows, source: str, *, is_benchmark: bool) -> None:
    """Log the columns taken, and see that the prompt shows the whole problem and no reference."""
    prompt, columns = config.model.prompt, rows.about.get("columns", {})
    if columns:
        taken = "; ".join(f"{role} from {', '.join(names)}" for role, names in columns.items())
        left_out = ", ".join(rows.about["left_out"]) or "none"
        log.info("Columns of %s: %s. Left out: %s.", source, taken, left_out)
    prompt.check(rows.kept, source)
    for name in prompt.references_shown(rows.kept[:_SAMPLE_ROWS], columns.get("answer", [])):
        fault = f"{{{name}}} in model.prompt shows the model the references of {source}"
        if is_benchmark and not prompt.allow_solution:
            raise RredcotError(
                f"{fault}. Remove it, double its braces to keep it as typed, or ask for that with "
                "model.prompt.allow_solution=true."
            )
        log.warning("%s, so it can copy the answer.", fault)
    # A user's own code may be what reads a column, and a resumed run's prompts are settled.
    if any(Sum.of(config.reward).is_own) or config.environment or _starts(config):
        return
    for name in rows.about.get("unclear", ()):
        if f"{{{name.casefold()}" not in f"{prompt.system} {prompt.user}".casefold():
            shown = ",".join(columns["problem"])
            raise RredcotError(
                f"The column '{name}' of {source} may be a part of the problem. Show it with "
                f"'dataset.columns.problem=[{shown},{name}]', or leave it out with "
                f"'dataset.columns.problem=[{shown}]'. For a benchmark, the key begins with "
                "eval.benchmarks.NAME, and in a mixture's part it reads columns:{problem:[…]}."
            )


def check_rewards(config: Config, rows: Sequence[Row], questions: Questions, chat: Chat) -> None:
    """Find an argument that a reward or an environment will not get, before any rollout is made."""
    from rredcot.training.dataset import as_arguments

    episode = Episode([])
    if config.environment:
        episode = Episode([], messages=[{"role": "assistant"}], instance=config.environment.kind)
        for source, asked in {"the dataset": rows, **questions}.items():
            for row in _one_for_each_layout(asked):
                config.environment.check_columns(row, source)

    def check(reward: Reward, row: Row, columns: list[str], source: str) -> None:
        given = dict.fromkeys([*as_arguments(row, chat, episode, extra=False), *columns])
        for part in Sum.of(reward).parts:
            check_arguments(part, given, source)

    scored = ["answer_logps"] if has_probability(config) else []
    for own, own_rows in rows_by_part(config, rows):
        if own_rows:  # In training, every row gets every column.
            columns = [*scored, *(name for row in own_rows for name in row.extra)]
            check(own.reward, own_rows[0], columns, _name_of(own.dataset))
    for name, asked in questions.items():
        assert config.eval is not None
        if reward := config.eval.reward_for(name, asked, config.chosen_reward, config.verifier):
            for row in _one_for_each_layout(asked):
                check(reward, row, list(row.extra), f"row {row.id} of the benchmark {name}")


def _one_for_each_layout(rows: Sequence[Row]) -> list[Row]:
    """Return a row for each set of further columns that the rows have."""
    return list({tuple(row.extra): row for row in rows}.values())


def require_completions(rows: Sequence[Row]) -> None:
    if all(row.completion is None and "completion_ids" not in row.extra for row in rows):
        raise RredcotError(
            "No row has a completion. Use dataset=file with a `completion` column, or name "
            "yours in dataset.columns.completion. The rows also need an answer or a solution."
        )


def has_probability(config: Config) -> bool:
    return any(isinstance(part, Probability) for part in Sum.of(config.reward).parts)


def counts(reasons: Counter[str]) -> str:
    return ", ".join(f"{count} {reason}" for reason, count in reasons.most_common()) or "none"


def check_context(config: Config, prompt: int, completion: int, key: str) -> None:
    """Raise unless both lengths fit the model's context together. `key` sets the completion's."""
    context = config.model.context_length()
    if context and prompt + completion > context:
        raise RredcotError(
            f"The longest prompt, with any probes, takes {prompt} tokens and a completion "
            f"{completion}, which exceed the model's context of {context}. Set {key} to "
            f"{max(context - prompt, 1)} or less. max_prompt_tokens and estimator."
            "max_solution_tokens limit training's prompts and probes."
        )


def evaluation_length(config: Config, questions: Questions, chat: Chat) -> int:
    """Return the most tokens that a question and its completion take, if the model has them."""
    if config.eval is None:
        return 0
    prompt = max(len(chat.prompt_ids(row)) for rows in questions.values() for row in rows)
    check_context(config, prompt, config.eval.max_tokens, "eval.max_tokens")
    return _with_room_for_reset(config, prompt + config.eval.max_tokens)


def training_length(config: Config, rows: Sequence[Row], chat: Chat, completion: int) -> int:
    """Return the most tokens that a rollout takes, if the model also has room for its probes."""
    prompt = with_probes = 0
    for row in rows:
        # The probes are measured on a completion that is just the right answer.
        ids = chat.encode(f"{chat.cues.close_thinking}{chat.cues.answer}{row.answer}}}")
        spans = (Span("answer", 0, len(ids)),)
        rollout = Rollout(chat.prompt_ids(row), ids, row.answer, row.solutions, spans=spans)
        trace = Trace.read(rollout, chat)
        more = final_answer_queries(trace, chat) if has_probability(config) else []
        prompt = max(prompt, len(rollout.prompt_ids))
        with_probes = max(with_probes, tokens_needed(config.estimator, trace, chat, more))
    check_context(config, with_probes, completion, "trainer.max_completion_length")
    return _with_room_for_reset(config, prompt + completion)


def _with_room_for_reset(config: Config, length: int) -> int:
    """What an environment's `reset` will add to a prompt is not known yet."""
    if config.environment and config.environment.kind:
        length += config.max_prompt_tokens
    return min(length, config.model.context_length() or length)
