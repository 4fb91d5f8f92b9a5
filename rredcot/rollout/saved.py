"""An engine whose completions are saved as they finish, and never sampled twice."""

import hashlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np
from filelock import FileLock
from tqdm import tqdm

from rredcot.files import append_jsonl, iter_jsonl
from rredcot.rollout.engine import Completion, Engine, Request, Sampling, Stream

_IN_FLIGHT = 4096  # Requests handed to the engine at once.


class SavedEngine:
    """`identity` names the weights. The real engine is opened only if something is missing.

    The store is read line by line. A `Journal` would hold all its tokens in memory, and a study
    at the paper's scale has hundreds of millions.

    Attributes:
        seconds: How long all that it has yielded took to sample, now or when it was saved.
    """

    def __init__(self, open_engine: Callable[[], Engine], store: Path, identity: str) -> None:
        self.open_engine, self.store, self.identity = cache(open_engine), store, identity
        self.reused = self.sampled = 0
        self.seconds = 0.0

    def stream(self, requests: Sequence[Request], sampling: Sampling) -> Stream:
        path = self.store / f"{_digest(repr((self.identity, sampling)).encode())}.jsonl"
        waiting = defaultdict(list)  # The indices of equal requests, which share a completion.
        for index, request in enumerate(requests):
            numbers = [request.seed, request.max_tokens, *request.prompt_ids]
            waiting[_digest(np.array(numbers, dtype="<i8").tobytes())].append(index)

        for line in iter_jsonl(path):
            for index in waiting.pop(line["key"], ()):
                self.reused += 1
                self.seconds += line.get("seconds", 0)
                yield index, Completion(line["ids"], line["truncated"])

        keys = list(waiting)
        fresh = self._sample([requests[waiting[key][0]] for key in keys], sampling)
        for i, completion, seconds in tqdm(fresh, "Sampling", len(keys), leave=False, disable=None):
            with FileLock(path.with_suffix(".lock")):  # Studies may run side by side.
                append_jsonl(path, [{"key": keys[i], "seconds": seconds} | vars(completion)])
            self.sampled += 1
            self.seconds += seconds
            for index in waiting[keys[i]]:
                yield index, completion

    def _sample(self, requests: list[Request], sampling: Sampling) -> Iterator[tuple]:
        """Yield (index, completion, the seconds for which it was waited)."""
        for first in range(0, len(requests), _IN_FLIGHT):
            stream = self.open_engine().stream(requests[first : first + _IN_FLIGHT], sampling)
            began = time.perf_counter()
            for index, completion in stream:
                yield first + index, completion, round(time.perf_counter() - began, 4)
                began = time.perf_counter()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]
