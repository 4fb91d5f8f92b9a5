"""TRL's generation and tool loop, made to sample an episode as evaluation does.

TRL offers no argument for any of this, so it is patched for the length of a call.
`tests/test_internals.py` lists the private names.
"""

from collections.abc import Callable, Coroutine, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial, wraps
from typing import Any
from unittest.mock import patch

import torch
from accelerate.utils import gather, gather_object
from transformers import PreTrainedTokenizerBase
from trl import GRPOTrainer
from trl.trainer import grpo_trainer

from rredcot.environments.calls import ResetFailures, ToolLimits
from rredcot.environments.episodes import parse_turn
from rredcot.models.chat import Chat, Cues
from rredcot.models.control import MARK
from rredcot.models.prompt import Turns
from rredcot.models.sampling import stop_strings_in
from rredcot.rollout.engine import between_turns
from rredcot.rollout.transformers import Generate
from rredcot.rollout.vllm import NO_PENALTIES, stop_parameters
from rredcot.training.internals import record_metrics

# A column of `Chat.escaped_messages`, for prompts whose own template may hold control tokens.
ESCAPED_PROMPT = "rredcot_escaped_prompt"


class Episodes:
    """Keeps text from becoming control tokens, stops at stop strings, and limits tools.

    Build it once TRL's constructor has run. The trainer's hooks give it TRL's own to call.

    Attributes:
        chat: The tokenizer, with the trainer's template and stops.
    """

    def __init__(
        self, trainer: GRPOTrainer, cues: Cues | None, tool_timeout: float | None, text_only: bool
    ) -> None:
        self.trainer, self.chat = trainer, _chat_of(trainer, cues)
        if trainer.use_vllm:
            options = NO_PENALTIES | trainer.vllm_generation.generation_kwargs
            options.pop("stop_strings", None)
            trainer.vllm_generation.generation_kwargs = options | stop_parameters(self.chat.stop)
        else:
            trainer.generation_config.stop_strings = None  # `Generate` stops there.
        self._is_multimodal = not isinstance(trainer.processing_class, PreTrainedTokenizerBase)
        takes_images = self._is_multimodal and not text_only
        self._limits = ToolLimits(tool_timeout, trainer.max_completion_length, takes_images)
        self._resets = ResetFailures()
        # Of the current batch: its `ESCAPED_PROMPT` column, if it has one, and the `id` of each
        # environment whose `reset` raised.
        self._escaped_prompts: list = []
        self._failed: set[int] = set()

    @contextmanager
    def of(self, examples: list[dict]) -> Iterator[None]:
        """Hold this while TRL resets, samples and rewards a batch. It takes our column out."""
        self._escaped_prompts = [e.pop(ESCAPED_PROMPT) for e in examples if ESCAPED_PROMPT in e]
        # TRL builds a batch's environments and resets them in one go, so their classes are patched.
        trainer = self.trainer
        pools = trainer._environment_pool.values() if trainer.environment_factories else ()
        resets = {type(pool[0]): self._guarded(type(pool[0]).reset) for pool in pools}
        self._failed.clear()
        with ExitStack() as stack:
            for kind, reset in resets.items():
                stack.enter_context(patch.object(kind, "reset", reset))
            yield
        self._escaped_prompts = []

    @contextmanager
    def generating(self) -> Iterator[None]:
        """Hold this over all turns of a batch. It then records the tools' metrics."""
        self._resets.check()
        self._limits.timeouts = 0
        with between_turns(), patch.object(grpo_trainer, "parse_response", parse_turn):
            yield
        if self.trainer.tools:
            metrics = {
                "tools/timeouts": sum(gather_object([self._limits.timeouts])),
                "tools/failed_resets": sum(gather_object([len(self._failed)])),
            }
            record_metrics(self.trainer, metrics)

    def escape_prompts(self, prompts: list) -> list:
        if isinstance(prompts[0], str):  # The user has applied the template, or there is none.
            return self._escaped_prompts or prompts
        if self._escaped_prompts:
            return list(map(self._with_reset_text, self._escaped_prompts, prompts))
        return self.chat.control.escape(prompts)

    def tokenise(self, trls_hook: Callable, escaped: list) -> Any:
        """Call the hook with a tokenizer that reads escaped control tokens as ordinary text."""
        holder, name = self.trainer, "processing_class"
        if self._is_multimodal:
            holder, name = self.trainer.processing_class, "tokenizer"
        with patch.object(holder, name, self.chat.control.tokenizer_for(escaped)):
            return trls_hook(escaped)

    def sample_turns(self, trls_hook: Callable) -> tuple:
        """Return the hook's turns, log-probabilities and candidates, ended at stop strings."""
        stop, last = self.chat.stop, self.chat.end_of_turn_id
        model = self.trainer.accelerator.unwrap_model(self.trainer.model_wrapped)
        with patch.object(model, "generate", Generate(model, model.generate, stop)):
            turns, logprobs, candidates = trls_hook()
        for row, ids in enumerate(turns):
            end = stop and stop.end_in(self.chat.without_eos(ids))
            if end and end != self.trainer.max_completion_length:
                # Without the end-of-turn token, TRL would take the turn for cut off.
                turns[row] = [*ids[:end], last]
                if logprobs:
                    logprobs[row] = [*logprobs[row][:end], None]
                if candidates:
                    candidates[row] = [*candidates[row][:end], [last]]
        return turns, logprobs, candidates

    def limit_tools(self, completions: list) -> None:
        """Put the limits on this batch's tools. An episode whose reset failed calls none."""
        trainer = self.trainer
        for row, plain in enumerate(trainer._sync_tool_dicts):
            if awaited := trainer._async_tool_dicts[row]:
                # TRL puts the replies of async tools last. If all pass for async, the order stays.
                trainer._async_tool_dicts[row] = _AllAsync(self._limits, plain | awaited)
                plain.clear()
            plain.update({name: partial(self._limits.call, tool) for name, tool in plain.items()})
            if self._failed and id(trainer.environments[row]) in self._failed:
                completions[row][0].pop("tool_calls", None)

    def rewards(self, trls_hook: Callable, *columns: list) -> torch.Tensor:
        """Return the hook's (rollouts of all ranks, functions), with NaN where a reset failed."""
        if not self._failed:
            return trls_hook(*columns)
        trainer, environments = self.trainer, self.trainer.environments
        rows = [row for row, each in enumerate(environments) if id(each) not in self._failed]
        shape = len(environments), len(trainer.reward_funcs)
        table = torch.full(shape, torch.nan, device=trainer.accelerator.device)
        if rows:
            with (
                patch.object(trainer, "environments", [environments[row] for row in rows]),
                patch.object(grpo_trainer, "gather", lambda own: own),
            ):
                table[rows] = trls_hook(*([column[row] for row in rows] for column in columns))
        return gather(table)

    def _guarded(self, reset: Callable) -> Callable:
        @wraps(reset)
        def attempt(environment: object, /, *arguments: object, **row: object) -> object:
            worked, added = self._resets.attempt(partial(reset, environment, *arguments, **row))
            if not worked:
                self._failed.add(id(environment))
            return added

        return attempt

    def _with_reset_text(self, escaped: Turns, prompt: Turns) -> Turns:
        """Return a row's escaped prompt, with what `reset` has added to the plain one."""
        *earlier, last = escaped
        added = prompt[-1]["content"].removeprefix(last["content"].replace(MARK, ""))
        return [*earlier, last | {"content": last["content"] + self.chat.control.escape(added)}]


@dataclass
class _AllAsync:
    """Stands in for TRL's dict of async tools. It takes every name, even one that is no tool's."""

    limits: ToolLimits
    tools: dict[str, Callable]

    def __contains__(self, name: str) -> bool:
        return True

    def __getitem__(self, name: str) -> Callable[..., Coroutine]:
        return lambda **arguments: self.limits.start(self.tools, name, arguments)


def _chat_of(trainer: GRPOTrainer, cues: Cues | None) -> Chat:
    tokenizer = trainer.processing_class
    if not isinstance(tokenizer, PreTrainedTokenizerBase):  # A multimodal model's processor.
        tokenizer = tokenizer.tokenizer
    chat = Chat(
        tokenizer,
        cues=cues,
        eos_ids=trainer.eos_token_ids,
        template_kwargs=trainer.chat_template_kwargs | {"chat_template": trainer.chat_template},
        stop_strings=stop_strings_in(trainer.args.generation_kwargs)
        or stop_strings_in(trainer.model.generation_config.to_dict()),
    )
    if chat.end_of_turn_id not in trainer.eos_token_ids:  # The prompts are plain text.
        chat.end_of_turn_id = chat.tokenizer.eos_token_id
        chat.eos_ids = trainer.eos_token_ids
    return chat
