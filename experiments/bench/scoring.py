"""The scorer against the two obvious ways to score exits with stock transformers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from experiments.bench.common import DEVICE, median_seconds, random_ids
from rredcot.credit.scoring.probes import Context, Probe, Query
from rredcot.credit.scoring.scorer import Scorer
from rredcot.models.model import Model

CASES = [(1024, 120, 12), (1024, 16, 128)]  # Trace tokens, exits, probe tokens.
CUE_TOKENS = 8
TIMED_EXITS = 8  # Re-prefilling is timed on this many evenly spaced exits, and scaled up.


def _read(model: Any, ids: list[int], probe: Probe, cache: Any = None) -> float:
    target = torch.tensor(probe.target_ids, device=DEVICE)
    inputs = torch.tensor([[*ids, *probe.cue_ids, *probe.target_ids[:-1]]], device=DEVICE)
    logits = model(
        inputs, past_key_values=cache, use_cache=cache is not None, logits_to_keep=len(target)
    ).logits
    return -torch.nn.functional.cross_entropy(logits[0].float(), target, reduction="sum").item()


@torch.no_grad()
def reprefill(model: Any, trace: list[int], exits: list[int], probe: Probe) -> list[float]:
    return [_read(model, trace[:exit], probe) for exit in exits]


@torch.no_grad()
def crop(model: Any, trace: list[int], exits: list[int], probe: Probe) -> list[float]:
    inputs = torch.tensor([trace], device=DEVICE)
    cache, values = model(inputs, use_cache=True, logits_to_keep=1).past_key_values, []
    for exit in reversed(exits):
        if surplus := cache.get_seq_length() - exit:
            cache.crop(-surplus)
        values.append(_read(model, [], probe, cache))
    return values[::-1]


def ours(
    model: Any, trace: list[int], exits: list[int], probe: Probe, entropy: bool
) -> list[float]:
    queries = [Query(exit - 1, probe) for exit in exits]
    [found] = Scorer(model).score([Context(trace[:1], trace[1:], entropy)], lambda *_: queries)
    return [float(found[query].sum()) for query in queries]


def measure(model: Any, tokens: int, count: int, length: int, repeats: int) -> dict[str, Any]:
    trace, ids = random_ids(tokens, 0), tuple(random_ids(length, 1))
    probe = Probe(ids[:CUE_TOKENS], ids[CUE_TOKENS:])
    exits = np.linspace(tokens / count, tokens, count).round().astype(int).tolist()
    stride = count // TIMED_EXITS
    some, values = exits[stride // 2 :: stride], {}
    seconds = median_seconds(
        {
            "re-prefill": lambda: reprefill(model, trace, some, probe),
            "crop": lambda: values.update(crop=crop(model, trace, exits, probe)),
            "ours": lambda: values.update(ours=ours(model, trace, exits, probe, False)),
            "ours with entropies": lambda: ours(model, trace, exits, probe, True),
        },
        repeats,
    )
    seconds["re-prefill"] *= count / len(some)
    gap = np.abs(np.subtract(values["crop"], values["ours"])).mean() / len(probe.target_ids)
    return {
        "case": f"{tokens} tokens, {count} exits, {length}-token probe",
        "seconds": seconds,
        "times faster": {name: seconds[name] / seconds["ours"] for name in ("re-prefill", "crop")},
        "mean gap to crop, nats a token": gap,
    }


def run(options: Any) -> Iterator[list[dict[str, Any]]]:
    model = Model(path=options.small_model).load()
    yield [measure(model, *case, options.repeats) for case in CASES]
