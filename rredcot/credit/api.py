"""The credit of one trace, in one call."""

from collections.abc import Sequence
from typing import Any

from rredcot.credit.batch import read
from rredcot.credit.estimators.base import Tools
from rredcot.credit.method import Method
from rredcot.credit.result import Credit
from rredcot.credit.scoring.scorer import Scorer
from rredcot.credit.trace import Rollout
from rredcot.errors import RredcotError
from rredcot.grading.references import as_texts
from rredcot.models.chat import Chat, Cues, Prompt
from rredcot.rollout.transformers import TransformersEngine


def compute_credit(
    model: Any,
    tokenizer: Any,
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
    """Return how much each segment of `completion` moved `model` towards the reference.

    Pass a sampled completion as its token ids: text is tokenised anew, which may cut it
    differently from how it was sampled.
    """
    method = method or Method()
    chat = Chat(tokenizer, prompt, cues, model.generation_config.eos_token_id)
    ids = chat.encode(completion) if isinstance(completion, str) else completion
    solutions = as_texts(solution)
    trace = read(Rollout(chat.prompt_ids(problem), ids, answer, solutions, problem), chat)
    tools = Tools(model, chat, TransformersEngine(model, chat.eos_ids))
    [estimate] = method.estimate([trace], Scorer(model, method.token_budget), tools)
    if estimate.fallback == "too_long":
        raise RredcotError(
            "The prompt, the completion and a probe do not fit the model's context. Shorten the "
            "solution with Reference(max_solution_tokens=…), or use a model with more context."
        )
    return method.assign(trace, estimate, advantage)
