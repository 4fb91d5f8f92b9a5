"""The interface of a rollout engine: token ids in, token ids out."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Protocol

from rredcot.models.sampling import Sampling

# Inside `between_turns`: what each model's last turn has left for its next.
LAST_TURNS: ContextVar[dict] = ContextVar("last_turns")


@dataclass(frozen=True)
class Request:
    """One completion to sample."""

    prompt_ids: Sequence[int]
    max_tokens: int
    seed: int


@dataclass(frozen=True)
class Completion:
    """The sampled ids, EOS included. A truncated completion ran into `max_tokens`."""

    ids: list[int]
    truncated: bool


# (index into the requests, completion), as each finishes, in any order.
Stream = Iterator[tuple[int, Completion]]


class Engine(Protocol):
    def stream(self, requests: Sequence[Request], sampling: Sampling) -> Stream:
        """Sample a completion for each request."""


@contextmanager
def between_turns() -> Iterator[None]:
    """Let an engine keep its KV cache from one turn to the next. No weight may change meanwhile."""
    token = LAST_TURNS.set({})
    try:
        yield
    finally:
        LAST_TURNS.reset(token)


def stable_seed(*parts: str | int) -> int:
    """Return a 31-bit seed that depends on `parts` alone, in every process and version."""
    return int.from_bytes(hashlib.sha256(json.dumps(parts).encode()).digest()[:4]) >> 1
