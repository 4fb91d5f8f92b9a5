"""What the asynchronous trainer's second process does: sample episodes, and reward them.

TRL's loop decides when a rollout starts, and carries the results to the trainer. This subclass
samples and rewards each as the synchronous trainer does, and sends on the groups that tie too.
"""

import asyncio
import inspect
import math
import multiprocessing
import os
import pickle
import signal
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from queue import SimpleQueue
from random import Random
from statistics import fmean
from threading import Thread
from typing import Any

import numpy as np
from aiohttp import ClientError
from transformers import TrainerState
from trl.trainer import async_grpo_trainer as engine
from trl.trainer.utils import get_callable_name

from rredcot.environments.calls import ResetFailures, ToolLimits
from rredcot.environments.environment import Environment
from rredcot.environments.episodes import Episode, Turns
from rredcot.errors import RredcotError
from rredcot.grading.calling import Reward, RewardLimit, checked
from rredcot.models.chat import Chat
from rredcot.rollout.engine import Completion
from rredcot.rollout.vllm import NO_PENALTIES, server_failure, stop_parameters
from rredcot.training.dataset import ROW_INDEX, Example, episode_columns
from rredcot.training.episodes import ESCAPED_PROMPT

# TRL logs a name's mean over a step. Of (numerator, denominator) it logs the ratio of the sums.
Metrics = dict[str, float | tuple[float, float]]

# The tokens that the running rollout has left. TRL would give each of its turns the whole limit.
_ROOM: ContextVar[int] = ContextVar("room")
# TRL would try a dead server for nine minutes. It nests two rounds of attempts.
_ATTEMPTS = 2
_GROUPS_REWARDED_AT_ONCE = 16


@dataclass(frozen=True)
class Task:
    """What the process is to sample and reward. It travels by cloudpickle, which takes closures.

    Attributes:
        environment: The tools, if there are any.
        new_instance: Makes an instance of the environment's class, if it has one.
        complete: Adds to a row the columns that the dataset could not hold.
    """

    chat: Chat
    rewards: Sequence[Reward]
    reward_timeout: float | None
    environment: Environment | None
    new_instance: Callable[[], Any] | None
    complete: Callable[[Example], Example]


@dataclass(frozen=True)
class Outcome:
    """What the trainer needs of a rollout, beside the arrays of TRL's loss.

    Attributes:
        reward: The weighted sum of `by_function`. In both, NaN stands for no reward.
        version: That of the weights when its group began.
    """

    example: Example
    episode: Episode
    by_function: list[float]
    reward: float
    version: int
    metrics: Metrics


class RolloutLoop(engine.AsyncRolloutLoop):
    """Each rollout becomes one sample, which has its `Outcome` in `metrics["outcome"]`.

    Args:
        task: A pickled `Task`.
        state: The trainer's, as training begins.
        **options: TRL's arguments.
    """

    def __init__(self, task: bytes, state: TrainerState, **options: Any) -> None:
        super().__init__(**options)
        self.task: Task = pickle.loads(task)
        self._state, self._first_version = state, self.model_version
        # TRL would draw the requests' seeds from the global generator, which a `reset` may seed.
        self._seeds = Random(f"{self.config.seed} {state.global_step}")
        max_tokens, environment = self.config.max_completion_length, self.task.environment
        self._turns = Turns(self.task.chat, max_tokens, environment)
        self._limits = ToolLimits(environment and environment.timeout, max_tokens)
        self._resets = ResetFailures()
        self._examples: dict[int, Example] = {}  # By their group, until that is rewarded.
        self._idle_instances: list[Any] = []
        self._for_main_thread: SimpleQueue[tuple] = SimpleQueue()

    # The process.

    def _run(self) -> None:
        """Keep the main thread for the user's plain functions, as the synchronous trainer does.

        Only there can they set alarms, or be stopped when their time is up.
        """
        # The trainer saves, and then stops this. A process that a reward starts must still obey.
        for number in signal.SIGINT, signal.SIGTERM:
            signal.signal(number, lambda *_: None)
        os.register_at_fork(after_in_child=partial(signal.signal, signal.SIGTERM, signal.SIG_DFL))
        multiprocessing.current_process().daemon = False  # So that a reward may start a pool.
        # A dead server would bring a warning for each request, ahead of the one error.
        engine.logger.logger.addFilter(lambda record: "; retry " not in record.getMessage())
        Thread(target=super()._run, daemon=True).start()
        while True:
            call, result = self._for_main_thread.get()
            try:
                result.set_result(call())
            except Exception as error:
                result.set_exception(error)

    async def _on_main_thread(self, call: Callable) -> Any:
        result: Future = Future()
        self._for_main_thread.put((call, result))
        return await asyncio.wrap_future(result)

    async def _run_loops(self, stop_event: asyncio.Event) -> None:
        """End the process as soon as the trainer stops or dies, whatever is in flight."""
        loops = asyncio.create_task(super()._run_loops(stop_event))
        loops.add_done_callback(self._report_failure)
        trainer = multiprocessing.parent_process()
        while trainer and trainer.is_alive() and not stop_event.is_set():
            await asyncio.sleep(0.1)
        os._exit(0)

    def _report_failure(self, loops: asyncio.Task) -> None:
        error = loops.exception()
        if isinstance(error, ClientError | TimeoutError):
            error = server_failure(self.vllm_server_url, error)
        elif error and not isinstance(error, RredcotError):
            traceback.print_exception(error)
            error = RredcotError(f"Sampling failed with {error!r}; its traceback is above.")
        if error:
            self._exception_info_queue.put(str(error))

    # Sampling.

    def _repeat_iterator(self) -> Iterator[tuple[int, int, Example | None]]:
        for group, index, row in super()._repeat_iterator():
            if row and group not in self._examples:
                self._examples[group] = self.task.complete(row)
            yield group, index, row

    async def generate_one(self, prompt: Any, tools: list, group_id: int = 0) -> engine.Rollout:
        """Sample an episode, which is returned in the place of the completion's messages.

        Each turn goes on from the tokens so far. TRL would tokenise the conversation anew.
        """
        episode, records = await self._begin(self._examples[group_id]), []
        while not (episode.reset_failed or episode.truncated):
            room = self._turns.room(episode)
            _ROOM.set(room)
            record = await self.generate_one_turn(episode.prompt_ids + episode.completion_ids)
            records.append(record)
            ids = record.output_ids
            is_cut_off = len(ids) >= room and ids[-1] not in self.task.chat.eos_ids
            self._turns.add_turn(episode, Completion(ids, is_cut_off))
            if not self._turns.is_to_be_answered(episode, rounds=len(records) - 1):
                break
            calls = []
            for name, start in self._turns.calls(episode, self._limits):
                calls.append(asyncio.create_task(await self._on_main_thread(start), name=name))
            await asyncio.wait(calls)
            self._turns.add_replies(episode, calls)
        return engine.Rollout(episode, episode.completion_ids, records)

    async def _begin(self, example: Example) -> Episode:
        """Reset an environment for the row, if there is one, and tokenise the prompt."""
        chat, instance, added = self.task.chat, None, ""
        columns = {name: value for name, value in example.items() if name != ESCAPED_PROMPT}
        prompt = example.get(ESCAPED_PROMPT) or example["prompt"]
        if not isinstance(prompt, str) and ESCAPED_PROMPT not in example:
            prompt = chat.control.escape(prompt)
        if self.task.new_instance:
            idle = self._idle_instances
            instance = idle.pop() if idle else await self._on_main_thread(self.task.new_instance)
            reset = partial(self._resets.attempt, partial(instance.reset, **columns))
            worked, added = await self._on_main_thread(reset)
            if not worked:
                return Episode(chat.ids_of(prompt), instance=instance, reset_failed=True)
        if added:
            *earlier, last = prompt
            prompt = [*earlier, last | {"content": last["content"] + chat.control.escape(added)}]
        return Episode(chat.ids_of(prompt), instance=instance, reset_text=added or "")

    async def _post(self, path: str, payload: dict, timeout: float) -> dict:
        sampling = payload.get("sampling_params", payload)
        sampling |= NO_PENALTIES | stop_parameters(self.task.chat.stop)
        sampling |= {"max_tokens": _ROOM.get(), "min_p": self.config.min_p or 0.0}
        sampling["seed"] = self._seeds.getrandbits(63)
        return await super()._post(path, payload, timeout)

    async def _retry(self, coro_factory: Callable, label: str, max_attempts: int = 1) -> Any:
        return await super()._retry(coro_factory, label, min(max_attempts, _ATTEMPTS))

    def _push_rollout_metrics(self, **_: object) -> None:
        """Push none. They go with the rollout, so that a step's metrics are of its own."""

    # Rewards.

    async def _score_loop(self, stop_event: asyncio.Event) -> None:
        """TRL rewards one group at a time, so all would wait for each call of an async judge."""
        one_loop = super()._score_loop
        await asyncio.gather(*(one_loop(stop_event) for _ in range(_GROUPS_REWARDED_AT_ONCE)))

    async def _score_group(self, group: engine.RolloutGroup) -> list[engine.RolloutSample]:
        self._resets.check()
        example, episodes = self._examples.pop(group.group_id), group.completions
        by_function, logged = await self._rewards(example, episodes)
        self._idle_instances += [e.instance for e in episodes if e.instance is not None]

        weighted = by_function * (self.config.reward_weights or 1)
        group.rewards = np.where(np.isnan(weighted).all(1), np.nan, np.nansum(weighted, axis=1))
        advantages = self.compute_advantages(group)
        samples = []
        for index, episode in enumerate(episodes):
            parts, reward = by_function[index].tolist(), float(group.rewards[index])
            metrics = logged | self._metrics_of(episode, parts) | {"reward": reward}
            sent = replace(episode, instance=None)
            outcome = Outcome(example, sent, parts, reward, group.model_version, metrics)
            sample = engine.RolloutSample(
                prompt=example["prompt"],
                completion=episode.messages or episode.reply(self.task.chat),
                **_arrays(group.completions_sequences[index]),
                advantage=float(advantages[index]),
                model_version=group.model_version,
                group_id=group.group_id,
                metrics={"reward_trained": reward, "outcome": outcome},
            )
            samples.append(sample)
        return samples

    async def _rewards(self, example: Example, episodes: list[Episode]) -> tuple[np.ndarray, dict]:
        """Return (rollouts, functions), and what the functions have logged."""
        rewards, logged = self.task.rewards, defaultdict(list)
        table = np.full((len(episodes), len(rewards)), np.nan)
        played = [index for index, episode in enumerate(episodes) if not episode.reset_failed]
        if not played:
            return table, {}
        own = {name: v for name, v in example.items() if name not in (ESCAPED_PROMPT, ROW_INDEX)}
        rows = [episode_columns(own, self.task.chat, episodes[index]) for index in played]
        steps = (self.model_version - self._first_version) * self.config.weight_sync_steps
        given = {name: [row[name] for row in rows] for name in rows[0]} | {
            "trainer_state": replace(self._state, global_step=self._state.global_step + steps),
            "log_metric": lambda name, value: logged[name].append(value),
            "log_extra": lambda name, values: None,
        }
        for column, reward in enumerate(rewards):
            values = await self._call_in_time(reward, given)
            table[played, column] = np.array(values, dtype=float)  # None becomes NaN.
        # As a ratio it is logged as a mean, even if its name has `count` or `max` in it.
        return table, {name: (fmean(values), 1) for name, values in logged.items()}

    async def _call_in_time(self, reward: Reward, given: dict[str, Any]) -> list[float | None]:
        limit = RewardLimit(self.task.reward_timeout)

        def call() -> Any:
            with limit.watching([reward]):
                return checked(reward)(**given)

        result = await self._on_main_thread(call)
        if not inspect.iscoroutine(result):
            return result
        try:
            return await asyncio.wait_for(result, self.task.reward_timeout)
        except TimeoutError:
            raise limit.error([reward]) from None

    def compute_advantages(self, group: engine.RolloutGroup) -> np.ndarray:
        scored = group.rewards[~np.isnan(group.rewards)]
        # Equal rewards can differ from their mean by rounding, which TRL would scale up.
        if not len(scored) or math.isclose(scored.min(), scored.max()):
            return np.zeros_like(group.rewards)
        if self.config.scale_rewards == "none":
            return np.nan_to_num(group.rewards - scored.mean())
        return super().compute_advantages(group)

    def _metrics_of(self, episode: Episode, by_function: list[float]) -> Metrics:
        """Return a rollout's part of the metrics, under the synchronous trainer's names."""
        names = map(get_callable_name, self.task.rewards)
        metrics: Metrics = {
            f"rewards/{name}/mean": value for name, value in zip(names, by_function, strict=True)
        }
        metrics |= {f"completions/{k}_length": sum(episode.mask) for k in ("mean", "min", "max")}
        metrics["completions/clipped_ratio"] = episode.truncated
        if self.task.environment:
            metrics["tools/call_frequency"] = episode.calls
            metrics["tools/failure_frequency"] = episode.failed_calls, episode.calls
            metrics["tools/failed_resets_count"] = episode.reset_failed
            metrics["tools/timeouts_count"], self._limits.timeouts = self._limits.timeouts, 0
        return metrics


def _arrays(sequences: list[engine.TrainingSequence]) -> dict[str, np.ndarray]:
    """Return the arrays of a `RolloutSample`. An episode whose reset failed has no tokens."""
    [tokens] = sequences or [engine.TrainingSequence([], [], [], [], [], "")]
    tops = tokens.sampler_logprobs
    shape = len(tops), max(map(len, tops), default=0)
    sampler_ids, sampler_logps = np.full(shape, -1), np.full(shape, -np.inf, np.float32)
    for position, top in enumerate(tops):
        sampler_ids[position, : len(top)] = list(top)
        sampler_logps[position, : len(top)] = list(top.values())
    return {
        "input_ids": np.array(tokens.input_ids, np.int64),
        "completion_mask": np.array(tokens.completion_mask, np.int64),
        "old_log_probs": np.array(tokens.old_log_probs, np.float32),
        "sampling_mask": np.array(list(chain(*tokens.sampling_mask)), np.int64),
        "sampling_mask_counts": np.array(list(map(len, tokens.sampling_mask)), np.int64),
        "sampler_ids": sampler_ids,
        "sampler_log_probs": sampler_logps,
    }
