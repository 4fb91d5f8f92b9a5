"""Segment-level reward redistribution for RL fine-tuning of reasoning models."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rredcot.credit.api import compute_credit, redistribute
    from rredcot.credit.method import Method
    from rredcot.credit.rollout import PaddedRollouts, Rollout
    from rredcot.credit.sigma import Credit
    from rredcot.errors import RredcotError
    from rredcot.models.chat import Cues, Prompt
    from rredcot.training.arguments import AsyncRREDCoTConfig, RREDCoTConfig
    from rredcot.training.asynchronous import AsyncRREDCoTTrainer
    from rredcot.training.sampler import Sampler
    from rredcot.training.trainer import RREDCoTTrainer

__all__ = [
    "AsyncRREDCoTConfig",
    "AsyncRREDCoTTrainer",
    "Credit",
    "Cues",
    "Method",
    "PaddedRollouts",
    "Prompt",
    "RREDCoTConfig",
    "RREDCoTTrainer",
    "Rollout",
    "RredcotError",
    "Sampler",
    "compute_credit",
    "redistribute",
]

# Imported on first use, so that `--help` does not wait for torch.
_HOMES = {
    "AsyncRREDCoTConfig": "training.arguments",
    "AsyncRREDCoTTrainer": "training.asynchronous",
    "Credit": "credit.sigma",
    "Cues": "models.chat",
    "Method": "credit.method",
    "PaddedRollouts": "credit.rollout",
    "Prompt": "models.chat",
    "RREDCoTConfig": "training.arguments",
    "RREDCoTTrainer": "training.trainer",
    "RredcotError": "errors",
    "Rollout": "credit.rollout",
    "Sampler": "training.sampler",
    "compute_credit": "credit.api",
    "redistribute": "credit.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'rredcot' has no attribute '{name}'")
    return getattr(import_module(f"rredcot.{_HOMES[name]}"), name)
