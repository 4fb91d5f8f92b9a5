"""What an estimator or a rule remembers from one training batch to the next."""

import io
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rredcot.errors import RredcotError

# Numbers, texts, arrays and tensors, in any dicts, lists and tuples.
State = Any


class Stateful:
    """An estimator or rule that learns defines `initial_state` and `observe`.

    The part itself stays frozen. Its caller holds the state, keeps it the same on all ranks, and
    saves it in checkpoints.
    """

    def initial_state(self) -> State:
        """Return the state before any batch. None means that this part does not learn."""
        return None

    def summarise(self, credit: Any) -> object:
        """Return what `observe` needs of a rollout's `Credit`. Every rank is sent a copy."""
        return credit

    def observe(self, state: State, batch: Sequence[Any]) -> State:
        """Return the next state, once the credit of a training batch has been assigned.

        `batch` has the result of `summarise` for the rollouts of all ranks, tied groups included.
        """
        return state

    def metrics(self, state: State) -> Mapping[str, float]:
        """Return numbers to log as `credit/NAME`, after `observe`."""
        return {}


@dataclass(frozen=True)
class CreditState:
    """The states of a method's two parts that can learn."""

    estimator: State = None
    rule: State = None

    @property
    def is_empty(self) -> bool:
        return self.estimator is None and self.rule is None

    def to_bytes(self) -> bytes:
        import torch

        buffer = io.BytesIO()
        try:
            torch.save((self.estimator, self.rule), buffer)
        except (AttributeError, TypeError, pickle.PicklingError) as error:
            raise _not_plain_data(error) from None
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "CreditState":
        """Only data is read: a checkpoint must not be able to run code."""
        import torch

        try:
            with torch.serialization.safe_globals(_numpy_builders()):
                return cls(*torch.load(io.BytesIO(data), map_location="cpu", weights_only=True))
        except pickle.UnpicklingError as error:
            raise _not_plain_data(error) from None


def _numpy_builders() -> list[Any]:
    """Return what unpickling an array or a scalar of NumPy calls."""
    dtypes = {type(np.dtype(code)) for code in np.typecodes["All"] if code != "O"}
    rebuilders = [np.zeros(1).__reduce__()[0], np.float64(0).__reduce__()[0]]
    return [np.ndarray, np.dtype, *rebuilders, *dtypes]


def _not_plain_data(error: Exception) -> RredcotError:
    cause = next((line for line in str(error).splitlines() if "Unsupported" in line), str(error))
    return RredcotError(
        f"The state of the estimator or rule cannot be saved ({cause.strip():.160}). Build it from "
        "numbers, texts, arrays and tensors, in plain dicts, lists and tuples."
    )
