"""TRL's generation and tool loop, made to sample an episode as evaluation does."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial, wraps

from accelerate.utils import gather_object
from torch import Tensor
from transformers import PreTrainedTokenizerBase
from trl import GRPOTrainer

from rredcot.environments.calls import ResetFailures, ToolLimits
from rredcot.environments.episodes import parse_turn
from rredcot.models.chat import Chat, Cues
from rredcot.models.control import MARK
from rredcot.models.prompt import Turns
from rredcot.models.sampling import stop_strings_in
from rredcot.rollout.engine import between_turns
from rredcot.rollout.transformers import Generate
from rredcot.rollout.vllm import NO_PENALTIES, stop_parameters
from rredcot.training import internals

# A column of `Chat.escaped_messages`, for prompts whose own template may hold control tokens.
ESCAPED_PROMPT = "rredcot_escaped_prompt"


class Episodes:
    """Keeps text from becoming control tokens, stops at stop strings, and limits tools.

    Build it once TRL's constructor has run. The trainer's hooks call it around TRL's own.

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
        is_multimodal = not isinstance(trainer.processing_class, PreTrainedTokenizerBase)
        takes_images = is_multimodal and not text_only
        self._tool_limits = ToolLimits(tool_timeout, trainer.max_completion_length, takes_images)
        self._resets = ResetFailures()

    def catching_failed_resets(self, failed: set[int]) -> AbstractContextManager[None]:
        """Add to `failed` the `id` of each environment whose `reset` raises, and go on."""

        def guarded(reset: Callable) -> Callable:
            @wraps(reset)
            def attempt(environment: object, /, *arguments: object, **row: object) -> object:
                worked, added = self._resets.attempt(partial(reset, environment, *arguments, **row))
                if not worked:
                    failed.add(id(environment))
                return added

            return attempt

        return internals.wrapping_resets(self.trainer, guarded)

    @contextmanager
    def generating(self, failed_resets: set[int]) -> Iterator[None]:
        """Hold this over all turns of a batch. It then records the tools' metrics."""
        self._resets.check()
        self._tool_limits.timeouts = 0
        with between_turns(), internals.parsing_with(parse_turn):
            yield
        if self.trainer.tools:
            metrics = {
                "tools/timeouts": sum(gather_object([self._tool_limits.timeouts])),
                "tools/failed_resets": sum(gather_object([len(failed_resets)])),
            }
            internals.record_metrics(self.trainer, metrics)

    def escape_prompts(self, prompts: list, from_dataset: list[Turns | str]) -> list:
        """Return the prompts escaped. `from_dataset` is their `ESCAPED_PROMPT` column, if any."""
        if from_dataset:
            return list(map(self._with_reset_text, from_dataset, prompts))
        if isinstance(prompts[0], str):  # The user has applied the chat template.
            return prompts
        return self.chat.control.escape(prompts)

    def tokenising(self, escaped: list) -> AbstractContextManager[None]:
        """Give TRL a tokenizer that reads the escaped control tokens as ordinary text."""
        return internals.tokenising_with(self.trainer, self.chat.control.tokenizer_for(escaped))

    def stopping_at_strings(self) -> AbstractContextManager[None]:
        return internals.generating_with(self.trainer, partial(Generate, stop=self.chat.stop))

    def end_stopped_turns(
        self, turns: list, logprobs: list | None, candidates: list | None
    ) -> None:
        """End a turn at its stop string with the end-of-turn token, or TRL takes it for cut off."""
        stop, last = self.chat.stop, self.chat.end_of_turn_id
        for row, ids in enumerate(turns):
            end = stop.end_in(self.chat.without_eos(ids)) if stop else None
            if end is None or end == self.trainer.max_completion_length:
                continue
            turns[row] = [*ids[:end], last]
            if logprobs:
                logprobs[row] = [*logprobs[row][:end], None]
            if candidates:
                candidates[row] = [*candidates[row][:end], [last]]

    def limit_tools(self, completions: list, failed_resets: set[int]) -> None:
        """Put the limits on this batch's tools. An episode whose reset failed calls none."""
        limits = self._tool_limits
        internals.wrap_tools(self.trainer, lambda tool: partial(limits.call, tool), limits.start)
        for row, environment in enumerate(self.trainer.environments or ()):
            if id(environment) in failed_resets:
                completions[row][0].pop("tool_calls", None)

    def rewards(
        self, calculate: Callable[..., Tensor], columns: Sequence[list], failed_resets: set[int]
    ) -> Tensor:
        """Call TRL's `calculate`. An episode whose reset failed gets NaN, and leaves its group."""
        if not failed_resets:
            return calculate(*columns)
        environments = enumerate(self.trainer.environments)
        rows = [row for row, environment in environments if id(environment) not in failed_resets]
        return internals.rewards_of_some(self.trainer, rows, calculate, *columns)

    def _with_reset_text(self, escaped: Turns | str, prompt: Turns) -> Turns | str:
        """Return a row's escaped prompt, with what `reset` has added to the plain one."""
        if isinstance(escaped, str):
            return escaped
        *earlier, last = escaped
        added = prompt[-1]["content"].removeprefix(last["content"].replace(MARK, ""))
        return [*earlier, last | {"content": last["content"] + self.chat.control.escape(added)}]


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
