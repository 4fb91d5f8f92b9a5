"""A warning, given once, that vLLM's log-probabilities are too far from the trainer's."""

import logging
from collections.abc import Mapping

log = logging.getLogger(__name__)

_MAX_MASKED_SHARE, _MAX_MEAN_GAP = 0.5, 0.25


class MismatchWarning:
    def __init__(self) -> None:
        self.warned = False

    def observe(self, metrics: Mapping[str, float]) -> None:
        masked_share = metrics.get("sampling/masked_share", 0.0)
        mean_gap = metrics.get("sampling/sampling_logp_difference/mean", 0.0)
        if self.warned or (masked_share <= _MAX_MASKED_SHARE and mean_gap <= _MAX_MEAN_GAP):
            return
        self.warned = True
        if masked_share > _MAX_MASKED_SHARE:
            log.warning(
                "vLLM's importance correction masks %.0f%% of the tokens: small gaps add up over "
                "long traces. Set vllm_importance_sampling_mode=token_truncate.",
                100 * masked_share,
            )
        else:
            log.warning(
                "vLLM and the trainer differ by %.2f nats a token. Either top_p, top_k or min_p "
                "renormalise vLLM's probabilities alone, or it has other weights or precision.",
                mean_gap,
            )
