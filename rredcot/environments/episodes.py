"""Episodes outside training, on any engine. Training itself uses TRL's loop, which this follows."""

import asyncio
from collections.abc import Coroutine, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from rredcot.data.rows import Row
from rredcot.environments.calls import ResetFailures, Tool, ToolLimits
from rredcot.environments.environment import Environment
from rredcot.models.chat import Chat
from rredcot.models.conversation import reply_ids
from rredcot.models.transcript import Message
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
        mask: 1 for each of `completion_ids` that the model wrote, and 0 for a tool's.
        messages: The turns and the replies, if there are tools.
        last_turn: Where the model's last turn stands in `completion_ids`.
        instance: The environment's, which is in this episode's state until the next is yielded.
        reset_text: What the environment added to the prompt.
        reset_failed: Whether `reset` raised. The episode then has no turn, and no reward.
    """

    prompt_ids: list[int]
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
    loop = _ToolLoop(environment, ToolLimits(environment.timeout, max_tokens), chat, max_tokens)
    with asyncio.Runner() as runner:
        for first in range(0, len(starts), _EPISODES_AT_ONCE):
            part = starts[first : first + _EPISODES_AT_ONCE]
            with between_turns():
                episodes = loop.run(part, instances, engine, sampling, runner)
            yield from enumerate(episodes, first)


@dataclass(frozen=True)
class _ToolLoop:
    environment: Environment
    limits: ToolLimits
    chat: Chat
    max_tokens: int
    resets: ResetFailures = field(default_factory=ResetFailures)

    def run(
        self,
        starts: Sequence[Start],
        instances: Sequence[object],
        engine: Engine,
        sampling: Sampling,
        runner: asyncio.Runner,
    ) -> list[Episode]:
        episodes = list(map(self._begin, starts, instances))
        self.resets.check()
        going_on = [i for i, episode in enumerate(episodes) if not episode.reset_failed]
        rounds = 0
        while going_on:
            requests = [self._request(episodes[i], starts[i].seed, rounds) for i in going_on]
            for index, turn in engine.stream(requests, sampling):
                self._add_turn(episodes[going_on[index]], turn)
            if rounds == self.environment.max_rounds:
                break
            rounds += 1
            calling = [i for i in going_on if episodes[i].messages[-1].get("tool_calls")]
            replies = self._replies([episodes[i] for i in calling], runner)
            for i, replied in zip(calling, replies, strict=True):
                self._add_replies(episodes[i], replied)
            going_on = [i for i in calling if not episodes[i].truncated]
        return episodes

    def _begin(self, start: Start, instance: object) -> Episode:
        reset = partial(self.environment.reset, instance, start.row, self.chat)
        worked, added = self.resets.attempt(reset)
        if not worked:
            return Episode(self.chat.prompt_ids(start.row), reset_failed=True)
        return Episode(self.chat.prompt_ids(start.row, added), instance=instance, reset_text=added)

    def _request(self, episode: Episode, seed: int, rounds: int) -> Request:
        so_far, room = episode.completion_ids, self.max_tokens - len(episode.completion_ids)
        return Request(episode.prompt_ids + so_far, room, stable_seed(seed, rounds))

    def _add_turn(self, episode: Episode, turn: Completion) -> None:
        has_room = len(episode.completion_ids) + len(turn.ids) < self.max_tokens
        at_stop_string = not turn.truncated and turn.ids[-1] not in self.chat.eos_ids
        if at_stop_string and has_room:
            turn = Completion([*turn.ids, self.chat.end_of_turn_id], truncated=False)
        before, tools = episode.prompt_ids + episode.completion_ids, self._tools(episode).values()
        episode.messages.append(parse_turn(self.chat.tokenizer, turn.ids, before, list(tools)))
        episode.add_turn(turn)

    def _add_replies(self, episode: Episode, replies: list[Message]) -> None:
        """Replies that do not fit are dropped, and the episode ends with its call."""
        ids = reply_ids(self.chat, replies)
        room = self.max_tokens - len(episode.completion_ids) - len(ids)
        episode.truncated = room <= 0
        if room >= 0:
            episode.messages += replies
            episode.completion_ids += ids
            episode.mask += [0] * len(ids)

    def _replies(self, episodes: Sequence[Episode], runner: asyncio.Runner) -> list[list[Message]]:
        """Plain tools run one by one, and then all async ones at once."""
        started = [self._start(episode, call) for episode in episodes for call in _calls(episode)]

        async def all_results() -> list[object]:
            return await asyncio.gather(*started, return_exceptions=True)

        results = iter(runner.run(all_results()))
        return [
            [_reply(episode, call["name"], next(results)) for call in _calls(episode)]
            for episode in episodes
        ]

    def _start(self, episode: Episode, call: Mapping[str, Any]) -> Coroutine:
        return self.limits.start(self._tools(episode), call["name"], call["arguments"])

    def _tools(self, episode: Episode) -> dict[str, Tool]:
        return {tool.__name__: tool for tool in self.environment.tools(episode.instance)}


def parse_turn(tokenizer: Any, ids: list[int], prefix: list[int], tools: list[Tool]) -> Message:
    """Return a turn as a message. TRL's parser would decode all that came before it, each time."""
    from trl.chat_template_utils import parse_response

    return parse_response(tokenizer, ids, prefix[-_HEADER_TOKENS:], tools)


def _calls(episode: Episode) -> list[Mapping[str, Any]]:
    return [call["function"] for call in episode.messages[-1]["tool_calls"]]


def _reply(episode: Episode, name: str, result: object) -> Message:
    """Count a call, and return its reply in TRL's words."""
    episode.calls += 1
    if isinstance(result, Exception):
        episode.failed_calls += 1
        result = str({"error": str(result)})
    return {"role": "tool", "name": name, "content": result}
