"""Credit for a loop of your own: of one trace, or of a batch of grouped rollouts."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import TYPE_CHECKING, Any

import numpy as np

from rredcot.credit.assigner import CreditAssigner, judged_by_reward
from rredcot.credit.estimators.base import Tools
from rredcot.credit.method import Method
from rredcot.credit.rollout import PaddedRollouts, Rollout, as_list
from rredcot.credit.sigma import Credit
from rredcot.credit.state import CreditState
from rredcot.credit.trace import Trace
from rredcot.errors import RredcotError
from rredcot.grading.references import as_answer, as_texts, read_references
from rredcot.models.chat import Chat, Cues, Prompt

if TYPE_CHECKING:
    from torch import Tensor
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Redistribution:
    """The result of `redistribute`.

    Attributes:
        credits: One for each rollout, in their order.
        statistics: The `credit/…` metrics, over all ranks.
        state: What a method that learns has learnt. Pass it to the next call.
        padded: For `PaddedRollouts`, each token's advantage as (rows, completion tokens), with 0
            at padding. Otherwise it is None.
    """

    credits: list[Credit]
    statistics: dict[str, float]
    state: CreditState = field(default_factory=CreditState)
    padded: "Tensor | None" = None

    @property
    def advantages(self) -> list[np.ndarray]:
        """For each rollout, the advantage of each of its completion's tokens."""
        return [credit.per_token() for credit in self.credits]


def compute_credit(
    model: "PreTrainedModel",
    tokenizer: "PreTrainedTokenizerBase",
    problem: str,
    completion: str | Sequence[int],
    answer: str,
    solution: str | Sequence[str] | None = None,
    *,
    advantage: float = 1.0,
    method: Method | None = None,
    prompt: Prompt | None = None,
    cues: Cues | None = None,
) -> Credit:
    r"""Measure how much each segment of one completion moved the model towards the reference.

    Args:
        model: The causal language model that scores the completion.
        tokenizer: Its tokenizer.
        problem: The problem's text. `prompt` and the chat template are applied to it.
        completion: The model's reply, as text or token ids. Give a sampled one as its ids, since
            tokenising its text again may give other tokens.
        answer: The reference answer.
        solution: A worked reference solution, or several.
        advantage: The advantage A to share among the segments. Give a negative one to see how a
            wrong completion would be punished.
        method: The segmenter, estimator and rule. By default they are the paper's.
        prompt: The messages around the problem. By default it asks for a boxed answer.
        cues: The text that leads to the reference answer or solution in a probe.

    Returns:
        The segments, with δ, σ and the tokens' advantages.

    Raises:
        RredcotError: If the text does not fit the model's context, or the rule is a baseline,
            which needs a group's rewards.

    Examples:
        A tiny model with random weights stands in for yours. It has a token for each byte.

        >>> from transformers import GPT2Config, GPT2LMHeadModel, GPT2Tokenizer
        >>> tokenizer = GPT2Tokenizer({chr(i): i for i in range(324)}, merges=[])
        >>> model = GPT2LMHeadModel(GPT2Config(n_layer=1, n_embd=12))
        >>> completion = "Start at 2.\nCount on 3.\n\\boxed{5}"
        >>> credit = compute_credit(model, tokenizer, "What is 2 + 3?", completion, answer="5")
        >>> credit.segments
        ['Start at 2.\n', 'Count on 3.\n']
        >>> print(credit.sigma.shape, credit.sigma.sum().round(6))
        (2,) 1.0
    """
    from rredcot.rollout.transformers import TransformersEngine

    method = (method or Method()).for_single_traces()
    chat = Chat(tokenizer, prompt, cues, model.generation_config.eos_token_id)
    ids = chat.encode_completion(completion) if isinstance(completion, str) else completion
    rollout = Rollout(chat.prompt_ids(problem), ids, answer, as_texts(solution), problem)
    trace = Trace.read(_plain(rollout), chat)
    tools = Tools(model, chat, TransformersEngine(model, chat.eos_ids))
    # δ is what the caller wants to see, so an advantage of 0 is no reason to skip the trace.
    [credit] = CreditAssigner(method).assign([trace], [advantage], tools, score_ties=True)
    if credit.fallback == "too_long":
        raise RredcotError(
            "The prompt, the completion and a probe do not fit the model's context. Shorten the "
            "solution with Reference(max_solution_tokens=…), or use a model with more context."
        )
    return credit


def redistribute(
    model: "PreTrainedModel",
    tokenizer: "PreTrainedTokenizerBase | Chat",
    rollouts: Sequence[Rollout | Trace] | PaddedRollouts,
    advantages: "Sequence[float] | Tensor | None" = None,
    *,
    method: Method | None = None,
    cues: Cues | None = None,
    state: CreditState | None = None,
    **options: Any,
) -> Redistribution:
    r"""Turn one advantage for each rollout into one for each of its tokens.

    A rollout whose advantage is 0 is not scored, unless the method asks for those too.

    Args:
        model: The causal language model that scores the rollouts, usually the policy.
        tokenizer: Its tokenizer, or a `Chat`, which brings its own cues.
        rollouts: The batch. A `Trace`, such as an earlier credit's, stands for its rollout.
        advantages: One for each rollout, by default 1. With `PaddedRollouts` they may also be
            (rows, completion tokens), with one value repeated along each row.
        method: The segmenter, estimator and rule. By default they are the paper's.
        cues: The text that leads to the reference answer or solution in a probe.
        state: The `state` of the last call's result, for a method that learns.
        **options: Further fields of `Tools`: `ranks` where there are several processes, which must
            all call this together; a `verifier`; and `engine`, `sampling`, `max_tokens` and `seed`
            for an estimator that samples.

    Returns:
        The tokens' advantages, each rollout's `Credit`, and the batch's metrics.

    Raises:
        RredcotError: If there is not one finite advantage for each rollout, or the rule is a
            baseline and no rollout has a `reward`.

    Examples:
        A right and a wrong rollout, scored by a tiny model with random weights. The default rule
        moves credit between tokens, and keeps each rollout's mean advantage.

        >>> from transformers import GPT2Config, GPT2LMHeadModel, GPT2Tokenizer
        >>> from rredcot import Rollout
        >>> tokenizer = GPT2Tokenizer({chr(i): i for i in range(324)}, merges=[])
        >>> model = GPT2LMHeadModel(GPT2Config(n_layer=1, n_embd=12))
        >>> prompt = tokenizer.encode("What is 2 + 3?")
        >>> replies = ["2\n3\n\\boxed{5}", "2\n14\n\\boxed{16}"]
        >>> rollouts = [Rollout(prompt, tokenizer.encode(text), answer="5") for text in replies]
        >>> result = redistribute(model, tokenizer, rollouts, advantages=[1.0, -1.0])
        >>> for advantages in result.advantages:
        ...     print(advantages.shape, advantages.mean().round(6))
        (13,) 1.0
        (15,) -1.0
    """
    method = method or Method()
    chat = tokenizer
    if not isinstance(chat, Chat):
        chat = Chat(tokenizer, cues=cues, eos_ids=model.generation_config.eos_token_id)
    tools = Tools(model, chat, **options)
    if isinstance(rollouts, PaddedRollouts):
        plain = [_plain(rollout) for rollout in rollouts.unpadded()]
        if getattr(advantages, "ndim", 1) == 2:
            advantages = rollouts.by_rollout(advantages)  # type: ignore[arg-type]
    else:
        plain = [_plain(each.rollout if isinstance(each, Trace) else each) for each in rollouts]
        plain = _without_prompt_padding(plain, chat)
    given = [1.0] * len(plain) if advantages is None else [float(a) for a in advantages]
    if len(given) != len(plain) or not np.isfinite(given).all():
        raise RredcotError(f"Give one finite advantage for each of the {len(plain)} rollouts.")
    has_rewards = tools.ranks.any(any(rollout.reward is not None for rollout in plain))
    method = method.for_training() if has_rewards else method.for_single_traces()

    traces = [Trace.read(judged_by_reward(*pair), chat) for pair in zip(plain, given, strict=True)]
    # The guard warns once in an assigner's life, which here would be in every call.
    assigner = CreditAssigner(method, state, warn=False)
    credits = assigner.assign(traces, given, tools)
    metrics = assigner.metrics(credits, tools.ranks) | assigner.learn(credits, tools.ranks)
    padded = None
    if isinstance(rollouts, PaddedRollouts):
        padded = _padded(credits, rollouts.completion_mask)
    return Redistribution(credits, metrics, assigner.state, padded)


def _padded(credits: Sequence[Credit], mask: "Tensor") -> "Tensor":
    """Return the tokens' advantages at the 1s of `mask`, and 0 elsewhere."""
    zeros = mask.new_zeros(mask.shape).float()
    advantages = np.concatenate([[], *(credit.per_token() for credit in credits)])
    return zeros.masked_scatter(mask.bool(), zeros.new_tensor(advantages))


def _plain(rollout: Rollout) -> Rollout:
    """Return the rollout in plain lists and texts. It may hold tensors, or a number as answer."""
    answer, solutions = read_references(as_answer(rollout.answer), as_texts(rollout.solutions))
    return replace(
        rollout,
        prompt_ids=_integers(rollout.prompt_ids),
        completion_ids=_integers(rollout.completion_ids),
        answer=answer,
        other_answers=as_texts(rollout.other_answers, "other answer"),
        solutions=solutions,
        mask=None if rollout.mask is None else _integers(rollout.mask),
        reward=None if rollout.reward is None else float(rollout.reward),
    )


def _integers(values: Sequence[int]) -> list[int]:
    return list(map(int, as_list(values)))


def _without_prompt_padding(rollouts: list[Rollout], chat: Chat) -> list[Rollout]:
    """Remove padding in front of the prompts. The model would read it, which changes every δ."""
    pad = chat.tokenizer.pad_token_id
    counts = [len(list(takewhile(lambda token: token == pad, r.prompt_ids))) for r in rollouts]
    if pad == chat.tokenizer.bos_token_id:
        if max(counts, default=0) > 1:
            raise RredcotError(
                "A prompt begins with padding, which this tokenizer cannot tell from its BOS. "
                "Remove it, or give the prompts with their mask, as PaddedRollouts."
            )
        return rollouts
    if any(counts):
        log.warning("Removed the padding in front of %d prompts.", np.count_nonzero(counts))
    return [
        replace(rollout, prompt_ids=rollout.prompt_ids[count:])
        for rollout, count in zip(rollouts, counts, strict=True)
    ]
