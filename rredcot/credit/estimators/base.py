"""The interface of an estimator."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from rredcot.credit.ranks import Ranks
from rredcot.credit.rollout import Rollout
from rredcot.credit.scoring.probes import Query
from rredcot.credit.state import State, Stateful
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.grading.verifier import BaseVerifier
from rredcot.models.chat import Chat
from rredcot.rollout.engine import Engine, Sampling

if TYPE_CHECKING:
    from transformers import PreTrainedModel


@dataclass(frozen=True)
class Estimate:
    """An estimator's result for one trace of T segments.

    Attributes:
        terms: Named arrays of T numbers each. Their sum is δ.
        values: Named arrays of T + 1 numbers, one for each boundary, if the terms are differences
            of such values.
        details: Further keys for the trace's line of `credit.jsonl`.
        fallback: Why there is no δ, if there is none. Every token then gets A.
        noise: About how much of a segment's δ may be rounding error. A δ that is no larger on
            average is not used.
        cost: The trace's share of the tokens that the estimator itself passed through the model.
            It is filled in.
    """

    terms: dict[str, np.ndarray] = field(default_factory=dict)
    values: dict[str, np.ndarray] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    fallback: str | None = None
    noise: float = 0.0
    cost: float = 0.0

    @classmethod
    def from_values(cls, values: dict[str, np.ndarray], **details: object) -> "Estimate":
        """Return the estimate whose terms are the changes in `values`: δ_t = V_t − V_{t−1}.

        Args:
            values: For each term's name, its value at each of the T + 1 boundaries.
            **details: Further keys for the trace's line of `credit.jsonl`.

        Examples:
            >>> Estimate.from_values({"answer": np.array([-5.0, -4.0, -1.0])}).terms
            {'answer': array([1., 3.])}
        """
        return cls({name: np.diff(v) for name, v in values.items()}, values, details)


@dataclass(frozen=True)
class Tools:
    """What an estimator may use. These are not the tools that a model calls.

    Attributes:
        model: The policy, as the caller has it. To call it yourself, turn gradients and dropout
            off.
        chat: Its tokenizer, prompt and cues.
        engine: Samples from the policy, for an estimator that `generates`.
        sampling: The temperature, `top_p` and `top_k` to sample with.
        max_tokens: The limit on a completion's length.
        seed: The seed to sample with. In training it changes with each step.
        ranks: The other processes.
        verifier: The run's verifier. Where it is None, the strict one is used.
        state: The estimator's own state, if it learns. It is filled in.
    """

    model: "PreTrainedModel"
    chat: Chat
    engine: Engine | None = None
    sampling: Sampling = field(default_factory=Sampling)
    max_tokens: int | None = None
    seed: int = 0
    ranks: Ranks = field(default_factory=Ranks)
    verifier: BaseVerifier | None = None
    state: State = None


class Estimator(Stateful):
    r"""Gives each segment its δ.

    A subclass asks for probes in `queries` and turns their scores into δ in `read`. One that needs
    the whole batch at once overrides `estimate` instead of `read`.

    Attributes:
        signed: Whether a high δ means that a segment was good. Set it to False if it means that
            the segment led to the rollout's own outcome, right or wrong.
        looks_ahead: Whether a segment's δ depends on the text after it.
        needs_answer: Whether a rollout with no reference answer is skipped. Its tokens get A.
        wants_ties: Whether it also reads the rollouts whose advantage is 0, such as those of a
            group whose rewards tie.
        generates: Whether it samples, and so needs `Tools.engine`.
        shardable: Whether it can run on a model whose weights are sharded over ranks.

    Examples:
        Here δ is how much a segment raises the log-probability of the reference answer. The full
        stop keeps 1 from passing for 12. For a real model, also give `trace.queries` and
        `trace.token_logps` an `opening`, or the first segment takes much of the credit.

        >>> from rredcot.credit.estimators.base import Estimate
        >>> from rredcot.credit.scoring.probes import Probe
        >>> class AnswerOnly(Estimator):
        ...     def probe(self, trace, chat):
        ...         answer = chat.escape(trace.rollout.answer)
        ...         return Probe(*chat.encode_parts("The answer is ", answer + "."))
        ...
        ...     def queries(self, trace, chat):
        ...         return trace.queries(self.probe(trace, chat))
        ...
        ...     def read(self, trace, tools):
        ...         logps = trace.token_logps(self.probe(trace, tools.chat))
        ...         return Estimate.from_values({"answer": logps.sum(axis=1)})

        Two segments have three boundaries, so there are three values and two δ.

        >>> from transformers import GPT2Config, GPT2LMHeadModel, GPT2Tokenizer
        >>> from rredcot import Method, compute_credit
        >>> tokenizer = GPT2Tokenizer({chr(i): i for i in range(324)}, merges=[])
        >>> model = GPT2LMHeadModel(GPT2Config(n_layer=1, n_embd=12))
        >>> method = Method(estimator=AnswerOnly())
        >>> credit = compute_credit(model, tokenizer, "2 + 3?", "2\n3\n", "5", method=method)
        >>> credit.estimate.values["answer"].shape, credit.delta.shape
        ((3,), (2,))
    """

    signed: ClassVar[bool] = True
    looks_ahead: ClassVar[bool] = False
    needs_answer: ClassVar[bool] = False
    wants_ties: ClassVar[bool] = False
    generates: ClassVar[bool] = False
    shardable: ClassVar[bool] = True

    @property
    def wants_peers(self) -> bool:
        """Whether it reads the rest of the group, in `Rollout.siblings` and `Rollout.peers`."""
        return False

    @property
    def can_be_causal(self) -> bool:
        """Whether the fitted baseline may use it, by default unless it `looks_ahead`.

        Return False if, on a `Trace` that is `causal`, a value depends on later tokens or on this
        rollout's reward, as the choice of `peers` may. That would bias the gradient.
        """
        return not self.looks_ahead

    def needs_siblings(self, rollout: Rollout) -> bool:
        """Return whether this rollout needs its siblings, by default `wants_peers`.

        A group in which none does is neither graded nor sent to other ranks.

        Args:
            rollout: A rollout of the batch.
        """
        return self.wants_peers

    def has_reference(self, rollout: Rollout) -> bool:
        """Return whether the rollout can be scored. If it cannot, every token gets A.

        Args:
            rollout: A rollout of the batch, whose answer or solutions may be empty.
        """
        return bool(rollout.answer) or not self.needs_answer

    def check(self) -> None:
        """Raise if something that it needs is missing. Analyses call it before loading a model."""

    def scoring_prompt(self, trace: Trace, chat: Chat) -> Sequence[int]:
        """Return the prompt after which the thinking is scored, by default the rollout's own.

        The entropies and the probes follow this prompt too.

        Args:
            trace: The rollout, which may not be cut yet.
            chat: The tokenizer, prompt and cues.
        """
        return trace.rollout.prompt_ids

    def scored_tokens(self, trace: Trace) -> Sequence[int]:
        """Return the rising indices of the thinking tokens whose log-probabilities it wants.

        Those will be in `trace.logps[OWN_TOKENS]`. `OWN_TOKENS` is in the module of `Query`.

        Args:
            trace: The rollout, which may not be cut yet.
        """
        return ()

    def queries(self, trace: Trace, chat: Chat) -> Iterable[Query]:
        """Return the probes to score, and where. Their results will be in `trace.logps`.

        Args:
            trace: The rollout, cut into segments.
            chat: The tokenizer, prompt and cues.
        """
        return ()

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        """Return one trace's δ.

        Args:
            trace: The rollout, with the scores of its `queries`.
            tools: The model, and all else that an estimator may use.
        """
        raise NotImplementedError

    def estimate(self, traces: Sequence[ScoredTrace], tools: Tools) -> list[Estimate]:
        """Return an estimate for each trace, by default from `read`.

        It is called once a batch on every rank, even one with no traces, so it may gather.

        Args:
            traces: This rank's rollouts, without those that were skipped.
            tools: The model, and all else that an estimator may use.
        """
        return [self.read(trace, tools) for trace in traces]
