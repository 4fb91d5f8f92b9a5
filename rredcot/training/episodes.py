"""TRL's generation and tool loop, made to sample an episode as evaluation does."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial, wraps

from accelerate.utils import gather_object
from torch import Tensor
from transformers import PreTrainedTokenizerBase

from rredcot.environments.calls import ResetFailures, ToolLimits
from rredcot.environments.episodes import parse_turn
from rredcot.internals import grpo
from rredcot.models.chat import Chat, Cues
from rredcot.models.control import MARK
from rredcot.models.prompt import Turns
from rredcot.models.sampling import stop_strings_in
from rredcot.rollout.engine import between_turns
from rredcot.rollout.transformers import Generate
from rredcot.rollout.vllm import NO_PENALTIES
from rredcot.training.batches import Batch
from rredcot.training.rollouts import Example
from rredcot.training.token_trainer import TokenAdvantageTrainer

# A column of `Chat.escaped_messages`, for prompts whose own template may hold control tokens.
ESCAPED_PROMPT = "rredcot_escaped_prompt"


class EpisodeTrainer(TokenAdvantageTrainer):
    """Keeps text from becoming control tokens, stops at stop strings, and limits tools.

    Attributes:
        chat: The tokenizer, with the trainer's template and stops.
    """

    def prepare_episodes(
        self, cues: Cues | None, tool_timeout: float | None, *, text_only: bool
    ) -> None:
        """Call this once TRL's constructor has run."""
        tokenizer = self.processing_class
        is_multimodal = not isinstance(tokenizer, PreTrainedTokenizerBase)
        self.chat = Chat(
            tokenizer.tokenizer if is_multimodal else tokenizer,
            cues=cues,
            eos_ids=self.eos_token_ids,
            template_kwargs=self.chat_template_kwargs | {"chat_template": self.chat_template},
            stop_strings=stop_strings_in(self.args.generation_kwargs)
            or stop_strings_in(self.model.generation_config.to_dict()),
        )
        if self.chat.end_of_turn_id not in self.eos_token_ids:  # The prompts are plain text.
            self.chat.end_of_turn_id = self.chat.tokenizer.eos_token_id
            self.chat.eos_ids = self.eos_token_ids
        if self.use_vllm:
            options = NO_PENALTIES | self.vllm_generation.generation_kwargs
            options.pop("stop_strings", None)
            stop = self.chat.stop.for_vllm if self.chat.stop else {}
            self.vllm_generation.generation_kwargs = options | stop
        else:
            self.generation_config.stop_strings = None  # `Generate` stops there.
        takes_images = is_multimodal and not text_only
        self._tool_limits = ToolLimits(tool_timeout, self.max_completion_length, takes_images)
        self._resets = ResetFailures()
        # Of the batch in hand.
        self._escaped_prompts: list[Turns | str] = []
        self._unready: set[int] = set()  # The `id` of each environment whose reset failed.

    def _generate_and_score_completions(self, inputs: list[Example]) -> Batch:
        self._escaped_prompts = [each[ESCAPED_PROMPT] for each in inputs if ESCAPED_PROMPT in each]
        examples = [{k: v for k, v in each.items() if k != ESCAPED_PROMPT} for each in inputs]
        self._unready.clear()
        with grpo.wrapping_resets(self, self._guarded):
            return super()._generate_and_score_completions(examples)

    def _guarded(self, reset: Callable) -> Callable:
        @wraps(reset)
        def guarded(environment: object, /, *arguments: object, **row: object) -> object:
            worked, added = self._resets.attempt(partial(reset, environment, *arguments, **row))
            if not worked:
                self._unready.add(id(environment))
            return added

        return guarded

    def _generate(self, prompts: list) -> tuple:
        self._resets.check()
        self._tool_limits.timeouts = 0
        with between_turns(), grpo.parsing_with(parse_turn):
            generated = super()._generate(prompts)
        if self.tools:
            timeouts = sum(gather_object([self._tool_limits.timeouts]))
            failed = sum(gather_object([len(self._unready)]))
            grpo.record_metrics(self, {"tools/timeouts": timeouts, "tools/failed_resets": failed})
        return generated

    def _tokenize_prompts(self, prompts: list) -> tuple:
        if self._escaped_prompts:
            escaped = list(map(self._with_reset_text, self._escaped_prompts, prompts))
        elif isinstance(prompts[0], str):  # The user has applied the chat template.
            escaped = prompts
        else:
            escaped = self.chat.control.escape(prompts)
        with self._reading(escaped):
            return super()._tokenize_prompts(escaped)

    def _with_reset_text(self, escaped: Turns | str, prompt: Turns) -> Turns | str:
        """Return a row's escaped prompt, with what `reset` has added to the plain one."""
        if isinstance(escaped, str):
            return escaped
        *earlier, last = escaped
        added = prompt[-1]["content"].removeprefix(last["content"].replace(MARK, ""))
        return [*earlier, last | {"content": last["content"] + self.chat.control.escape(added)}]

    def _get_tool_suffix_ids(self, tool_messages: list) -> list[int]:
        escaped = self.chat.control.escape(tool_messages)
        with self._reading(escaped):
            return super()._get_tool_suffix_ids(escaped)

    def _reading(self, escaped: list) -> AbstractContextManager[None]:
        return grpo.tokenising_with(self, self.chat.control.tokenizer_for(escaped))

    def _generate_single_turn(self, *arguments: object, **options: object) -> tuple:
        """End a turn at its stop string with the end-of-turn token, or TRL takes it for cut off."""
        stop = self.chat.stop
        with grpo.generating_with(self, partial(Generate, stop=stop)):
            turns, logprobs, candidates = super()._generate_single_turn(*arguments, **options)
        for row, ids in enumerate(turns):
            end = stop.end_in(self.chat.without_eos(ids)) if stop else None
            if end is None or end == self.max_completion_length:
                continue
            last = self.chat.end_of_turn_id
            turns[row] = [*ids[:end], last]
            if logprobs:
                logprobs[row] = [*logprobs[row][:end], None]
            if candidates:
                candidates[row] = [*candidates[row][:end], [last]]
        return turns, logprobs, candidates

    def _tool_call_loop(
        self,
        prompts: list,
        prompt_ids: list,
        completion_ids: list,
        completions: list,
        *more: object,
    ) -> tuple:
        grpo.wrap_tools(self, self._tool_limits.limited, self._tool_limits.start)
        for row, environment in enumerate(self.environments or ()):
            if id(environment) in self._unready:
                completions[row][0].pop("tool_calls", None)
        return super()._tool_call_loop(prompts, prompt_ids, completion_ids, completions, *more)

    def _calculate_rewards(
        self, inputs: list[Example], prompts: list, completions: list, completion_ids_list: list
    ) -> Tensor:
        """An episode whose reset failed has no reward, which leaves it out of its group."""
        columns = inputs, prompts, completions, completion_ids_list
        if not self._unready:
            return super()._calculate_rewards(*columns)
        ready = [row for row, each in enumerate(self.environments) if id(each) not in self._unready]
        return grpo.rewards_of_some(self, ready, super()._calculate_rewards, *columns)
