"""The paper's probability reward, which is the scorer's R_T and needs no verifier."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from rredcot.settings import settings


@settings
class Probability:
    """How likely the reference answer is after the whole thinking.

    `log` is the summed log-probability, `product` the probability itself, and `mean` RLPR's
    mean token probability. `RREDCoTTrainer` supplies `answer_logps`.
    """

    form: Literal["log", "product", "mean"] = "log"

    def __call__(self, answer_logps: Sequence[np.ndarray | None], **kwargs: Any) -> list[Any]:
        return [None if logps is None else self._reward(logps) for logps in answer_logps]

    def _reward(self, logps: np.ndarray) -> float:
        if self.form == "mean":
            return float(np.exp(logps).mean())
        return float(logps.sum() if self.form == "log" else np.exp(logps.sum()))
