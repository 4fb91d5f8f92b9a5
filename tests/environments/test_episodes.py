"""Evaluation's episodes against TRL's own loop, on the same scripted turns."""

import asyncio
import json
import signal
import sys
import time
from contextlib import suppress

import pytest
from datasets import Dataset
from trl import GRPOTrainer

from rredcot import Rollout, RREDCoTTrainer
from rredcot.config.schema import check
from rredcot.credit.trace import Trace
from rredcot.data.rows import Row
from rredcot.environments.calls import ToolLimits
from rredcot.environments.environment import Environment
from rredcot.environments.episodes import Start, play
from rredcot.models.chat import Chat, Prompt
from rredcot.models.conversation import render, reply_ids
from rredcot.rollout.engine import Completion, Sampling
from tests import tiny
from tests.cli.test_config import composed
from tests.training.rigs import END, config

ROW = Row("1", "Count.", "2", extra={"step": 2})


class Counter:
    def reset(self, step, **row):
        self.total, self.step = 0, step
        return f" Steps are {step}."

    def count(self, times: int) -> int:
        """Count on.

        Args:
            times: How often.
        """
        self.total += times * self.step
        return self.total

    async def later(self) -> str:
        """Reply after the others."""
        await asyncio.sleep(0)
        return "late"


def unruly(how: str) -> object:
    """Misbehave.

    Args:
        how: In which way.
    """
    if how == "exit":
        sys.exit("gone")
    while how == "hang":
        with suppress(Exception):
            time.sleep(60)
    return {"list": [1, 2], "half": "a\ud83d"}[how]


async def sleepy() -> str:
    """Never reply."""
    await asyncio.sleep(60)


def calling(*calls):
    texts = [json.dumps({"name": name, "arguments": arguments}) for name, arguments in calls]
    return "\n".join(f"<tool_call>\n{text}\n</tool_call>" for text in texts) + END


ONCE, DONE = calling(("count", {"times": 1})), f"\\boxed{{2}}{END}"
WELL_BEHAVED = {
    "no call": [DONE],
    "several rounds": [ONCE, calling(("later", {}), ("count", {"times": 2})), DONE],
    "failures": [calling(("nope", {}), ("count", {"wrong": 1}), ("later", {"x": 1})), DONE],
    "malformed": [f"<tool_call>\n{{count\n</tool_call>{END}"],
    "no end": [ONCE] * 9,
}
UNRULY = [
    calling(*(("unruly", {"how": how}) for how in ("exit", "hang", "list", "half", "key"))),
    calling(("sleepy", {})),
    DONE,
]


def in_training(kind, folder, template, turns, environment, max_tokens, **options):
    tokenizer, script = tiny.tokenizer(template), iter(turns)

    class Scripted(kind):
        def _generate_single_turn(self, prompts, *args, **kwargs):
            ids = tokenizer.encode(next(script), add_special_tokens=False)
            return [list(ids) for _ in prompts], None, None

        def _generate(self, prompts):
            self.generated = super()._generate(prompts)
            return self.generated

    sizes = {"num_generations": 2, "per_device_train_batch_size": 2, "max_steps": 1}
    limits = {"max_completion_length": max_tokens, "max_tool_calling_iterations": 3}
    row = {"prompt": [{"role": "user", "content": ROW.problem}], "answer": "2", **ROW.extra}
    trainer = Scripted(
        tiny.model(),
        lambda completions, **_: [0.0] * len(completions),
        config(folder, **sizes, **limits),
        Dataset.from_list([row]),
        processing_class=tokenizer,
        tools=list(environment.functions),
        environment_factory=environment.kind,
        **options,
    )
    trainer.train()
    return [each[0] for each in trainer.generated[:4]], trainer.state.log_history[0]


def in_evaluation(template, turns, environment, max_tokens):
    chat = environment.equip(Chat(tiny.tokenizer(template), Prompt(user="{problem}")))
    script = iter(turns)

    class Scripted:
        def stream(self, requests, sampling):
            ids = chat.encode(next(script))
            for index, request in enumerate(requests):
                yield index, Completion(ids[: request.max_tokens], len(ids) > request.max_tokens)

    starts = [Start(ROW, 0), Start(ROW, 1)]
    (_, episode), _ = play(starts, Scripted(), chat, Sampling(), max_tokens, environment)
    return episode


def parts_of(episode):
    return [episode.prompt_ids, episode.completion_ids, episode.mask, episode.messages]


@pytest.mark.parametrize(
    ("template", "name", "max_tokens"),
    [
        *(("qwen3", name, 900) for name in WELL_BEHAVED),
        ("qwen2_5", "several rounds", 900),
        ("qwen2_5", "no end", 90),  # The first reply does not fit.
        ("qwen2_5", "no end", 150),  # The second turn is cut off.
    ],
)
@pytest.mark.filterwarnings("ignore:You are using 'environment_factory'")
def test_an_episode_is_what_stock_trl_makes_of_the_same_turns(template, name, max_tokens, tmp_path):
    case = template, WELL_BEHAVED[name], Environment(kind=Counter, max_rounds=3), max_tokens
    episode, (wanted, logs) = in_evaluation(*case), in_training(GRPOTrainer, tmp_path, *case)
    assert parts_of(episode) == wanted
    assert episode.calls == logs["tools/call_frequency"]
    assert episode.failed_calls == pytest.approx(episode.calls * logs["tools/failure_frequency"])
    assert episode.truncated == (max_tokens < 900)


def test_a_tool_that_hangs_exits_or_returns_anything_costs_one_reply(tmp_path, caplog):
    case = "qwen3", UNRULY, Environment((unruly, sleepy), timeout=0.05, max_rounds=3), 1500
    trained, logs = in_training(RREDCoTTrainer, tmp_path, *case, tool_timeout=0.05)
    episode = in_evaluation(*case)
    assert parts_of(episode) == trained
    late = str({"error": "The tool gave no reply within 0.05 seconds."})
    assert [each["content"] for each in episode.messages if each["role"] == "tool"] == [
        *(str({"error": "gone"}), late, "[1, 2]", "a?", str({"error": "'key'"}), late)
    ]
    assert (episode.calls, episode.failed_calls, logs["tools/timeouts"]) == (6, 4, 4)
    assert "The tool sleepy failed" in caplog.text


def test_the_time_limit_leaves_another_alarm_as_it_was():
    earlier = signal.signal(signal.SIGALRM, handler := lambda *_: None)
    signal.setitimer(signal.ITIMER_REAL, 500)
    try:
        assert ToolLimits(5).limited(unruly)(how="list") == "[1, 2]"
        assert signal.getsignal(signal.SIGALRM) is handler
        assert signal.getitimer(signal.ITIMER_REAL)[0] > 400
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)


@pytest.mark.parametrize("template", ["qwen2_5", "qwen3", "qwen3_instruct_2507", "llama3_2"])
def test_stored_messages_have_the_tokens_of_the_whole_conversation(template):
    tokenizer = tiny.tokenizer(template)
    tokenizer.add_tokens(["<|eot_id|>", "<|start_header_id|>", "<|end_header_id|>"])
    call = {"type": "function", "function": {"name": "count", "arguments": {"times": 1}}}
    reply = {"role": "tool", "name": "count", "content": "REPLY"}
    thinking = {"role": "assistant", "reasoning_content": "Hm."}
    messages = [
        thinking | {"content": "", "tool_calls": [call]},
        reply,
        thinking | {"content": "Two."},
    ]
    chat = Chat(tokenizer, Prompt(user="{problem}"))
    ids, mask = render(chat, messages)
    whole = tokenizer.apply_chat_template([*chat.messages(ROW), *messages], tokenize=False)
    assert tokenizer.decode(chat.prompt_ids(ROW) + ids) == whole.rstrip()
    replied = [token for token, own in zip(ids, mask, strict=True) if not own]
    assert replied == reply_ids(chat, [reply])
    assert "REPLY" in chat.decode(replied)
    assert not {"Hm.", "Two.", "times"} & set(chat.decode(replied).split())


def test_a_template_of_ones_own_writes_and_reads_the_calls_of_its_examples(tmp_path):
    raw = composed("+experiment=qwen_0p5b_calculator", f"model.path={tiny.save(tmp_path)}")
    run = check(raw)
    chat = run.environment.equip(run.model.chat())
    call = '```json\n{"name": "calculator", "arguments": {"expression": "3 * 6"}}\n```'
    script = iter([call + END, DONE])

    class Scripted:
        def stream(self, requests, sampling):
            yield 0, Completion(chat.encode(next(script)), False)

    [(_, episode)] = play([Start(ROW, 0)], Scripted(), chat, Sampling(), 500, run.environment)
    example = f"{call}{END}\n<|im_start|>user\nResult: 18{END}\n<|im_start|>assistant\n"
    assert example in chat.decode(episode.prompt_ids)
    assert chat.decode(episode.completion_ids) == example + "\\boxed{2}"
    assert render(chat, episode.messages) == (episode.completion_ids, episode.mask)
    trace = Trace.read(Rollout([5], episode.completion_ids, "2", mask=episode.mask), chat)
    assert [span.kind for span in trace.spans] == ["action", "observation", "answer"]
