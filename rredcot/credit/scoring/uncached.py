"""The slow path: a stock forward pass for each probe, which is right for any architecture."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from transformers import PreTrainedModel

from rredcot.credit.scoring.head import chunk_rows, reduce_logits
from rredcot.credit.scoring.probes import Context, Query


class UncachedPath:
    def __init__(
        self,
        model: PreTrainedModel,
        contexts: Sequence[Context],
        budget: int,
        before_forward: Callable[[], object],
    ) -> None:
        self.model, self.contexts, self.before_forward = model, contexts, before_forward
        self.entropies, self.own_logps = [], []
        for context in contexts:
            wanted = context.thinking_ids if context.entropy or len(context.scored) else []
            found = self._read(context.prompt_ids, wanted, context.entropy)
            self.entropies.append(found[:, 1] if context.entropy else np.empty(0))
            self.own_logps.append(found[list(context.scored), 0])

    def score(self, queries: Sequence[tuple[int, Query]]) -> list[np.ndarray]:
        results = []
        for index, (exit, (cue, target)) in queries:
            context = self.contexts[index]
            prefix = [*context.prompt_ids, *context.thinking_ids[:exit], *cue]
            results.append(self._read(prefix, target, entropy=False)[:, 0])
        return results

    def idle(self) -> None:
        self._logits([0], 1)

    def _read(self, prefix: Sequence[int], target: Sequence[int], entropy: bool) -> np.ndarray:
        results, rows = [torch.empty(0, 2, device=self.model.device)], chunk_rows(self.model)
        for start in range(0, len(target), rows):
            self.before_forward()
            part = target[start : start + rows]
            logits = self._logits([*prefix, *target[: start + len(part) - 1]], len(part))
            results.append(reduce_logits(logits, torch.tensor(part, device=logits.device), entropy))
        return torch.cat(results).cpu().numpy()

    def _logits(self, ids: list[int], last: int) -> torch.Tensor:
        input_ids = torch.tensor([ids], device=self.model.device)
        output = self.model(input_ids=input_ids, logits_to_keep=last, use_cache=False)
        return output.logits[0, -last:]
