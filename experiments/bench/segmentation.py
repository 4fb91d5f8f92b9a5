"""How the hybrid segmenter's time grows with the trace."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from experiments.bench.common import median_seconds
from rredcot.credit.segmenters import Hybrid


def run(options: Any) -> Iterator[dict[str, Any]]:
    rng, work = np.random.default_rng(0), {}
    for tokens in 25_000, 250_000:
        pieces = [".\n" if draw < 0.05 else " word" for draw in rng.random(tokens)]
        work[f"{tokens} tokens"] = partial(
            Hybrid().boundaries, pieces, rng.exponential(size=tokens)
        )
    seconds = median_seconds(work, 20 * options.repeats)
    yield {"seconds": seconds, "ratio": seconds["250000 tokens"] / seconds["25000 tokens"]}
