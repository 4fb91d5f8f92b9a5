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
from rredcot.rollout.engine import Completion, Engine, Request, Sampling

_IN_FLIGHT = 4096  # Requests handed to the engine at once.


class SavedEngine:
    """`identity` names the weights. The real engine is opened only if something is missing.

    `seconds` is how long all that it has yielded took to sample, now or when it was saved.
    """

    def __init__(self, open_engine: Callable[[], Engine], store: Path, identity: str) -> None:
        self.open_engine, self.store, self.identity = cache(open_engine), store, identity
        self.reused = self.sampled = 0
        self.seconds = 0.0

    def stream(
        self, requests: Sequence[Request], sampling: Sampling
    ) -> Iterator[tuple[int, Completion]]:
        self.store.mkdir(parents=True, exist_ok=True)
        path = self.store / f"{_digest(repr((self.identity, sampling)).encode())}.jsonl"
        waiting = defaultdict(list)
        for index, request in enumerate(requests):
            numbers = [request.seed, request.max_tokens, *request.prompt_ids]
            waiting[_digest(np.array(numbers, dtype="<i8").tobytes())].append(index)
        for line in iter_jsonl(path):
            for index in waiting.pop(line["key"], ()):
                self.reused += 1
                self.seconds += line.get("seconds", 0)
                yield index, Completion(line["ids"], line["truncated"])

        keys, lock = list(waiting), FileLock(path.with_suffix(".lock"))
        with tqdm(desc="Sampling", total=len(keys), leave=False, disable=None) as bar:
            for start in range(0, len(keys), _IN_FLIGHT):
                part = keys[start : start + _IN_FLIGHT]
                missing = [requests[waiting[key][0]] for key in part]
                engine = self.open_engine()
                began = time.perf_counter()
                for i, completion in engine.stream(missing, sampling):
                    seconds = round(time.perf_counter() - began, 4)
                    with lock:  # Studies may run side by side.
                        append_jsonl(
                            path, [{"key": part[i], "seconds": seconds} | vars(completion)]
                        )
                    self.seconds += seconds
                    self.sampled += 1
                    bar.update()
                    yield from ((index, completion) for index in waiting[part[i]])
                    began = time.perf_counter()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]
