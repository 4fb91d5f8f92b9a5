"""What an estimator or a rule remembers from one training batch to the next."""

import io
import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from rredcot.errors import RredcotError

# Numbers, texts, arrays and tensors, in any dicts, lists and tuples.
State = Any


class Stateful:
    """The base of a method's components. One that learns defines `initial_state` and `observe`.

    It stays frozen itself. Its caller holds the state, keeps it the same on all ranks, and
    saves it in checkpoints. A state may hold numbers, texts, arrays and tensors, in dicts, lists
    and tuples.
    """

    def initial_state(self) -> State:
        """Return the state before any batch. None means that this component does not learn."""
        return None

    def summarise(self, credit: Any) -> object:
        """Return what `observe` needs of one rollout. Every rank is sent a copy.

        Args:
            credit: The rollout's `Credit`, which by default is sent whole.
        """
        return credit

    def observe(self, state: State, batch: Sequence[Any]) -> State:
        """Return the next state, once the credit of a training batch has been assigned.

        Args:
            state: A copy of the current state.
            batch: The result of `summarise` for the rollouts of all ranks, tied groups included.
        """
        return state

    def metrics(self, state: State) -> Mapping[str, float]:
        """Return numbers to log as `credit/NAME`.

        Args:
            state: The state that `observe` has just returned.
        """
        return {}


@dataclass(frozen=True)
class CreditState:
    """What a method has learnt, to be passed from one call of `redistribute` to the next.

    Attributes:
        estimator: The estimator's state, or None if it does not learn.
        rule: The state of the rule or the fitted baseline, or None if it does not learn.
    """

    estimator: State = None
    rule: State = None

    @property
    def is_empty(self) -> bool:
        return self.estimator is None and self.rule is None

    def to_bytes(self) -> bytes:
        """Return the state as bytes, for a checkpoint."""
        import torch

        buffer = io.BytesIO()
        with _refusing_objects():
            torch.save((self.estimator, self.rule), buffer)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "CreditState":
        """Return a saved state. Only data is read, so a checkpoint cannot run code.

        Args:
            data: What `to_bytes` returned.
        """
        import torch

        # Unpickling NumPy's arrays and scalars calls these.
        dtypes = {type(np.dtype(code)) for code in np.typecodes["All"] if code != "O"}
        builders = [each.__reduce__()[0] for each in (np.zeros(1), np.float64(0))]
        allowed: list[Any] = [np.ndarray, np.dtype, *builders, *dtypes]
        with _refusing_objects(), torch.serialization.safe_globals(allowed):
            return cls(*torch.load(io.BytesIO(data), map_location="cpu", weights_only=True))


@contextmanager
def _refusing_objects() -> Iterator[None]:
    try:
        yield
    except (AttributeError, TypeError, pickle.PickleError) as error:
        raise RredcotError(
            "The state of the estimator or rule cannot be saved. Build it from numbers, texts, "
            "arrays and tensors, in plain dicts, lists and tuples."
        ) from error
