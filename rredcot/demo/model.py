"""The demo's model, which is warmed up on first use and then kept in the cache."""

import hashlib
import os
from dataclasses import field
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from rredcot.demo.sums import CUES, check_size
from rredcot.models.cache import cached_folder
from rredcot.models.chat import Cues, Prompt
from rredcot.models.model import Model
from rredcot.settings import Count, settings

# Raise this with any change to the warm-up, so that cached models are not mistaken for new.
_RECIPE = 1


@settings
class DemoModel(Model):
    """`path` is only a name here."""

    path: str = "demo"
    chains: Count = 1
    steps: Count = 10
    slip_rate: Annotated[float, Field(ge=0, lt=0.9)] = 0.15
    updates: Count = 1300
    prompt: Prompt = field(default_factory=lambda: Prompt(user="{problem}"))
    cues: Cues = CUES

    def __post_init__(self) -> None:
        check_size(self.chains, self.steps)
        if self.path != "demo":
            raise ValueError("the demo model has no path; add model=hf to load your own")

    def check_weights(self) -> None:
        pass

    def locate(self) -> str:
        recipe = repr((_RECIPE, self.chains, self.steps, self.slip_rate, self.updates))
        name = f"demo-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
        return str(cached_folder(name, self._warm_up))

    def load(self, *, place: bool = True) -> Any:
        _use_one_thread()
        return super().load(place=place)

    def _warm_up(self, folder: Path) -> None:
        from rredcot.demo.warm_up import warm_up

        _use_one_thread()
        size = {"chains": self.chains, "steps": self.steps}
        warm_up(folder, **size, slip_rate=self.slip_rate, updates=self.updates)


def _use_one_thread() -> None:
    """So small a model gains little from more, and they wait for each other on a busy machine."""
    import torch

    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)
