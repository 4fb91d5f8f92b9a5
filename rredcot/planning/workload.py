"""All that a run's memory depends on."""

from dataclasses import dataclass
from typing import Literal

from rredcot.models.model import Model


@dataclass(frozen=True, kw_only=True)
class Workload:
    """Lengths are the longest possible, in tokens. Counts of rollouts are for one rank."""

    model: Model
    gpus: int  # 0 is a CPU.
    gpu_gb: float | None
    sharded: bool
    host_gb: float | None = None  # The host's memory for each of its GPUs, if it is known.

    prompt: int
    completion: int
    rollouts: int
    micro_batch: int
    group: int
    budget: int
    scores: bool

    autocast: bool
    checkpointing: bool
    offload: bool
    optimiser: str
    reference: bool

    generator: Literal["transformers", "vllm", "server"]
    vllm_share: float = 0.0
    vllm_sleeps: bool = True
    tensor_parallel: int = 1
    eval_batch: int = 0
    eval_length: int = 0

    @property
    def length(self) -> int:
        return self.prompt + self.completion

    @property
    def pages(self) -> bool:
        """Whether the optimiser's state moves to the host when the GPU needs the room."""
        return self.optimiser.startswith("paged") and self.gpus > 0 and not self.sharded
