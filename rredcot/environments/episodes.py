"""Episodes on any engine. Synchronous training uses TRL's loop, which this follows."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

from rredcot.data.rows import Row
from rredcot.environments.calls import ResetFailures, Tool, ToolLimits
from rredcot.environments.environment import Environment
from rredcot.models.chat import Chat
from rredcot.models.transcript import Message, after_call
from rredcot.rollout.engine import Completion, Engine, Request, Sampling, between_turns, stable_seed

# Each needs an instance of the environment, which may hold a process or a connection.
_EPISODES_AT_ONCE = 128
# More than the header of a turn takes, with all that a template prefills.
_HEADER_TOKENS = 256


class Start(NamedTuple):
    row: Row
    seed: int


@dataclass
class Episode:
    """A completion of one turn or of several.

    Attributes:
        seed: Each turn's seed is derived from it.
        mask: 1 for each of `completion_ids` that the model wrote, and 0 for a tool's.
        messages: The turns and the replies, if there are tools.
        last_turn: Where the model's last turn stands in `completion_ids`.
        instance: The environment's, which is in this episode's state until the next is yielded.
        reset_text: What the environment added to the prompt.
        reset_failed: Whether `reset` raised. The episode then has no turn, and no reward.
    """

    prompt_ids: list[int]
    seed: int = 0
    completion_ids: list[int] = field(default_factory=list)
    mask: list[int] = field(default_factory=list)
    messages: list[Message] = field(default_factory=list)
    last_turn: slice = field(default_factory=lambda: slice(0, 0))
    truncated: bool = False
    instance: object = None
    reset_text: str = ""
    reset_failed: bool = False
    calls: int = 0
    failed_calls: int = 0

    def add_turn(self, turn: Completion) -> None:
        self.last_turn = slice(len(self.mask), len(self.mask) + len(turn.ids))
        self.completion_ids += turn.ids
        self.mask += [1] * len(turn.ids)
        self.truncated = turn.truncated

    def reply(self, chat: Chat) -> str:
        """Return the model's last turn, which is all that a verifier reads."""
        return chat.decode(self.completion_ids[self.last_turn])

    def reply_is_prefilled(self, chat: Chat) -> bool:
        return chat.opens_thinking(self.prompt_ids + self.completion_ids[: self.last_turn.start])


def play(
    starts: Sequence[Start],
    engine: Engine,
    chat: Chat,
    sampling: Sampling,
    max_tokens: int,
    environment: Environment | None = None,
) -> Iterator[tuple[int, Episode]]:
    """Yield (index into `starts`, episode) as each ends. `max_tokens` counts the replies too."""
    if environment is None:
        rows = {id(row): row for row, _ in starts}  # The samples of a question share its row.
        prompts = {key: chat.prompt_ids(row) for key, row in rows.items()}
        requests = [Request(prompts[id(row)], max_tokens, seed) for row, seed in starts]
        for index, completion in engine.stream(requests, sampling):
            episode = Episode(list(requests[index].prompt_ids))
            episode.add_turn(completion)
            yield index, episode
        return

    instances = [environment.new_instance() for _ in starts[:_EPISODES_AT_ONCE]]
    limits, resets = ToolLimits(environment.timeout, max_tokens), ResetFailures()

    def begin(start: Start, instance: object) -> Episode:
        worked, added = resets.attempt(partial(environment.reset, instance, start.row, chat))
        if not worked:
            return Episode(chat.prompt_ids(start.row), reset_failed=True)
        prompt_ids = chat.prompt_ids(start.row, added)
        return Episode(prompt_ids, start.seed, instance=instance, reset_text=added)

    def run(episodes: list[Episode]) -> None:
        """Sample a turn of each episode and answer its calls, until none goes on."""
        rounds = 0
        while episodes:
            requests = [
                Request(e.prompt_ids + e.completion_ids, turns.room(e), stable_seed(e.seed, rounds))
                for e in episodes
            ]
            for index, turn in engine.stream(requests, sampling):
                turns.add_turn(episodes[index], turn)
            calling = [episode for episode in episodes if turns.is_to_be_answered(episode, rounds)]
            if not calling:
                return
            rounds += 1
            # Plain tools run one by one as they are started, and then all async ones at once.
            calls = list(map(start_calls, calling))
            runner.run(asyncio.wait(list(chain(*calls))))
            for episode, its_calls in zip(calling, calls, strict=True):
                turns.add_replies(episode, its_calls)
            episodes = [episode for episode in calling if not episode.truncated]

    def start_calls(episode: Episode) -> list[asyncio.Task]:
        create_task = runner.get_loop().create_task
        return [create_task(start(), name=name) for name, start in turns.calls(episode, limits)]

    turns = Turns(chat, max_tokens, environment)
    with asyncio.Runner() as runner:
        for first in range(0, len(starts), _EPISODES_AT_ONCE):
            episodes = list(map(begin, starts[first : first + _EPISODES_AT_ONCE], instances))
            resets.check()
            with between_turns():
                run([episode for episode in episodes if not episode.reset_failed])
            yield from enumerate(episodes, first)


@dataclass(frozen=True)
class Turns:
    """Adds the model's turns and the tools' replies to episodes of at most `max_tokens`."""

    chat: Chat
    max_tokens: int
    environment: Environment | None

    def room(self, episode: Episode) -> int:
        return self.max_tokens - len(episode.completion_ids)

    def add_turn(self, episode: Episode, turn: Completion) -> None:
        at_stop_string = not turn.truncated and turn.ids[-1] not in self.chat.eos_ids
        if at_stop_string and len(turn.ids) < self.room(episode):
            turn = Completion([*turn.ids, self.chat.end_of_turn_id], truncated=False)
        if self.environment:
            prefix = episode.prompt_ids + episode.completion_ids
            tools = self.environment.tools(episode.instance)
            episode.messages.append(parse_turn(self.chat.tokenizer, turn.ids, prefix, tools))
        episode.add_turn(turn)

    def is_to_be_answered(self, episode: Episode, rounds: int) -> bool:
        """Whether the last turn calls tools, and may after so many rounds of calls."""
        may_call = self.environment and rounds != self.environment.max_rounds
        return bool(may_call and episode.messages[-1].get("tool_calls"))

    def calls(self, episode: Episode, limits: ToolLimits) -> Iterator[tuple[str, Callable]]:
        """Yield the tool's name for each call of the last turn, and what starts that call."""
        assert self.environment is not None
        tools = {tool.__name__: tool for tool in self.environment.tools(episode.instance)}
        for call in episode.messages[-1]["tool_calls"]:
            name, arguments = call["function"]["name"], call["function"]["arguments"]
            yield name, partial(limits.start, tools, name, arguments)

    def add_replies(self, episode: Episode, calls: list[asyncio.Task]) -> None:
        """Take finished tasks, named after their tools. If the replies do not fit, it ends here."""
        replies = []
        for call in calls:
            error = call.exception()
            episode.calls += 1
            episode.failed_calls += error is not None
            content = str({"error": str(error)}) if error else call.result()  # As TRL words it.
            replies.append({"role": "tool", "name": call.get_name(), "content": content})
        _, ids = after_call(self.chat, replies)
        episode.truncated = len(ids) >= self.room(episode)
        if len(ids) <= self.room(episode):
            episode.messages += replies
            episode.completion_ids += ids
            episode.mask += [0] * len(ids)


def parse_turn(tokenizer: Any, ids: list[int], prefix: list[int], tools: list[Tool]) -> Message:
    """Return a turn as a message. TRL's parser would decode all that came before it, each time."""
    from trl.chat_template_utils import parse_response

    return parse_response(tokenizer, ids, prefix[-_HEADER_TOKENS:], tools)
