"""What the `objective` group points at."""

from typing import Annotated, Literal

from pydantic import Field

from rredcot.settings import Count, NonNegative, settings

LossType = Literal["grpo", "bnpo", "dr_grpo", "dapo", "cispo", "sapo", "luspo", "vespo"]


@settings
class Objective:
    """The normaliser on top of the per-token advantages, under TRL's names."""

    loss_type: LossType = "grpo"
    scale_rewards: Literal["group", "batch", "none"] = "group"
    max_token_weight: Annotated[float, Field(ge=1)] | None = None
    supervised_weight: NonNegative = 0.0
    supervised_decay_steps: Count | None = None
    supervised_tokenwise: bool = False
