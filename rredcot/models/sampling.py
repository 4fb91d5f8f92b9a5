"""How tokens are drawn."""

from typing import Annotated

from pydantic import Field

from rredcot.settings import NonNegative, Share, settings


@settings
class Sampling:
    """Temperature 0 is greedy; `top_k=0` and `top_p=1` filter nothing."""

    temperature: NonNegative = 1.0
    top_p: Share = 1.0
    top_k: Annotated[int, Field(ge=0)] = 0
