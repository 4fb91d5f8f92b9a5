"""A process reward model in the convention of Qwen2.5-Math-PRM."""

from functools import lru_cache
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.trace import ScoredTrace, Trace
from rredcot.errors import RredcotError
from rredcot.models.control import ControlTokens
from rredcot.models.locate import check_path, locate
from rredcot.models.thinking import Tags
from rredcot.settings import settings

if TYPE_CHECKING:
    import torch
    from transformers import PreTrainedModel


@settings
class ProcessReward(Estimator):
    """δ_t = p(step t is right) − ½.

    Each step ends in `separator`, at which the model gives two logits; class 1 is "right".
    """

    path: str = "Qwen/Qwen2.5-Math-PRM-7B"
    trust_remote_code: bool = False
    with_answer: bool = False
    separator: str = "<extra_0>"
    system: str = "Please reason step by step, and put your final answer within \\boxed{}."

    # Under sharding, from_pretrained would shard this model too, or leave it empty.
    shardable: ClassVar[bool] = False

    def check(self) -> None:
        check_path(self.path, "estimator.path")
        if _has_own_code(self.path) and not self.trust_remote_code:
            raise RredcotError(
                f"The reward model {self.path} ships its own Python code. Read it, and opt in "
                "with estimator.trust_remote_code=true."
            )

    def read(self, trace: ScoredTrace, tools: Tools) -> Estimate:
        import torch

        model, control = _load(self, tools.model.device)
        messages = self._messages(trace, control)
        tokenizer = control.tokenizer_for(messages)
        ids = tokenizer.apply_chat_template(messages, return_dict=False)
        if len(ids) > model.config.max_position_embeddings:
            return Estimate(fallback="too_long")
        input_ids = torch.tensor([ids], device=model.device)
        ends = input_ids[0] == tokenizer.convert_tokens_to_ids(self.separator)
        if ends.sum() != len(trace.segments):
            raise RredcotError(
                f"{self.separator} is not one token of {self.path}. Set estimator.separator."
            )
        with torch.no_grad():
            logits = model(input_ids=input_ids, use_cache=False)[0][0]
        scores = logits[ends].float().softmax(-1)[:, 1].cpu().numpy().astype(np.float64)
        return Estimate({"prm": scores - 0.5})

    def _messages(self, trace: Trace, control: ControlTokens) -> list[dict[str, str]]:
        def clean(text: str) -> str:
            return control.escape(text.replace(self.separator, " ").strip(), "assistant")

        given = f"\n\nThe correct answer is {trace.rollout.answer}." if self.with_answer else ""
        first, *later = trace.segments
        prefix = "".join(trace.pieces[: trace.start])  # Without it the steps would make no sense.
        steps = "".join(clean(step) + self.separator for step in [prefix + first, *later])
        return [
            {"role": "system", "content": self.system},
            {"role": "user", "content": clean(trace.rollout.problem + given)},
            {"role": "assistant", "content": steps},
        ]


def _has_own_code(path: str) -> bool:
    from transformers import PreTrainedConfig

    return "AutoModel" in PreTrainedConfig.get_config_dict(locate(path))[0].get("auto_map", {})


@lru_cache(maxsize=1)
def _load(prm: ProcessReward, device: "torch.device") -> tuple["PreTrainedModel", ControlTokens]:
    from transformers import AutoModel, AutoModelForTokenClassification, AutoTokenizer

    prm.check()
    loader = AutoModel if _has_own_code(prm.path) else AutoModelForTokenClassification
    model, tokenizer = (
        each.from_pretrained(locate(prm.path), trust_remote_code=prm.trust_remote_code)
        for each in (loader, AutoTokenizer)
    )
    return model.to(device).eval(), ControlTokens(tokenizer, Tags())
