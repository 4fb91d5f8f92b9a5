"""The demos' models, which are warmed up on first use and then kept in the cache."""

import hashlib
import os
from dataclasses import field
from itertools import islice
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from rredcot.demo import sums, trail
from rredcot.models.chat import NEUTRAL_OPENING, Chat, Cues, Prompt
from rredcot.models.locate import cached_folder
from rredcot.models.model import Model
from rredcot.settings import Count, settings


@settings
class _WarmedUpModel(Model):
    """`path` is only a name here."""

    path: str = "demo"
    prompt: Prompt = field(default_factory=lambda: Prompt(user="{problem}"))

    def __post_init__(self) -> None:
        if self.path != "demo":
            raise ValueError("the demo model has no path; add model=hf to load your own")

    def check_weights(self) -> None:
        pass

    def locate(self) -> str:
        name = f"demo-{hashlib.sha256(repr(self._recipe()).encode()).hexdigest()[:12]}"
        return str(cached_folder(name, self._warm_up))

    def load(self, *, place: bool = True) -> Any:
        _use_one_thread()
        return super().load(place=place)

    def _recipe(self) -> tuple[object, ...]:
        """Return all that the weights depend on. It begins with a version of the warm-up's code."""
        raise NotImplementedError

    def _warm_up(self, folder: Path) -> None:
        raise NotImplementedError


@settings
class DemoModel(_WarmedUpModel):
    """For running sums."""

    chains: Count = 1
    steps: Count = 10
    slip_rate: Annotated[float, Field(ge=0, lt=0.9)] = 0.15
    updates: Count = 1300
    cues: Cues = sums.CUES

    def __post_init__(self) -> None:
        sums.Sums(chains=self.chains, steps=self.steps)  # It checks the size.
        super().__post_init__()

    def chat(self) -> Chat:
        """This model knows no words, so the neutral opening is no tokens to it.

        It needs none: its warm-up has early exits from an empty turn.
        """
        from tokenizers import normalizers

        chat = super().chat()
        chat.tokenizer.backend_tokenizer.normalizer = normalizers.Replace(NEUTRAL_OPENING, "")
        return chat

    def _recipe(self) -> tuple[object, ...]:
        return 1, self.chains, self.steps, self.slip_rate, self.updates

    def _warm_up(self, folder: Path) -> None:
        from rredcot.demo.warm_up import BATCH, byte_tokenizer, warm_up

        _use_one_thread()
        problems = sums.Sums(chains=self.chains, steps=self.steps, split="warm_up")
        examples = problems.examples(self.slip_rate, easy=self.updates * BATCH * 3 // 5)
        tokenizer = byte_tokenizer(islice(examples, 500), sums.TOKEN_UNITS)
        tokenizer.chat_template = sums.CHAT_TEMPLATE
        warm_up(folder, examples, tokenizer, self.updates)


@settings
class TrailModel(_WarmedUpModel):
    """For trails of look-ups."""

    updates: Count = 600
    cues: Cues = trail.CUES

    def _recipe(self) -> tuple[object, ...]:
        return "trail", 1, self.updates

    def _warm_up(self, folder: Path) -> None:
        from rredcot.demo.warm_up import byte_tokenizer, warm_up

        _use_one_thread()
        tokenizer = byte_tokenizer()
        tokenizer.add_tokens(trail.PHRASES)
        tokenizer.chat_template = trail.CHAT_TEMPLATE
        tokenizer.response_template = trail.RESPONSE_TEMPLATE
        warm_up(folder, trail.examples(), tokenizer, self.updates)


def _use_one_thread() -> None:
    """So small a model gains little from more, and they wait for each other on a busy machine."""
    import torch

    if "OMP_NUM_THREADS" not in os.environ:
        torch.set_num_threads(1)
