"""What a run will need, by formula: memory by phase, overrides that would make it fit, and hours.

The formulas are those of a dense transformer with a gated MLP, and are rougher for experts and
recurrent layers. Sizes are in bytes, unless a name or a docstring says GB.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from random import Random
from statistics import NormalDist
from typing import Any, Literal, NamedTuple

import numpy as np
import torch

from rredcot.credit.scoring.head import max_logits
from rredcot.errors import RredcotError
from rredcot.models.attention import why_unpackable
from rredcot.models.model import Lora, Model
from rredcot.rollout.backends import VllmAsync
from rredcot.training.packing import TrainingSample, schedule

GB = 2**30
_USABLE = 0.95  # Of a GPU's memory. The rest is CUDA's own, and what the allocator wastes.
_TILE_TOKENS, _TILE_WIDTH = 4096, 32768  # TRL's LM head makes its logits in tiles of this size.


class Sizes:
    """A model's sizes, which need its config and no weights.

    Attributes:
        count, trained_count: The number of all weights, and of those that are trained.
        weights, trained: Their bytes.
        element: The bytes of one number in the model's dtype.
        width, queries, keys, mlp: How many numbers a token has at each place in a layer.
        cache: How many numbers a token adds to the KV cache, in all layers.
    """

    def __init__(self, spec: Model) -> None:
        model = spec.skeleton()
        self.packs = not why_unpackable(model)
        self.element = model.dtype.itemsize

        config = model.config.get_text_config()
        config.allow_global_per_layer_attribute_access = True  # Layers may differ, as in Gemma 4.
        if not all(hasattr(config, name) for name in ("num_hidden_layers", "hidden_size")):
            raise RredcotError("This model's memory cannot be planned. Set plan.check=false.")
        self.layers, self.width = config.num_hidden_layers, config.hidden_size
        self.vocabulary, self.embedding = config.vocab_size, config.vocab_size * self.width
        self.heads = getattr(config, "num_attention_heads", 1)
        head_size = getattr(config, "head_dim", None) or self.width // self.heads
        self.queries = head_size * self.heads
        self.keys = head_size * (getattr(config, "num_key_value_heads", None) or self.heads)
        self.mlp = int(np.max(getattr(config, "intermediate_size", None) or 4 * self.width))
        kinds = getattr(config, "layer_types", None) or ()
        recurrent = sum(kind in ("linear_attention", "conv") for kind in kinds)
        self.cache = 2 * self.keys * (self.layers - recurrent)

        if spec.lora.rank:
            from peft import get_peft_model

            with torch.device("meta"):
                model = get_peft_model(model, spec.lora.peft_config())
        trained = [weight for weight in model.parameters() if weight.requires_grad]
        self.count, self.trained_count = model.num_parameters(), sum(map(torch.numel, trained))
        self.weights = sum(weight.nbytes for weight in model.parameters())
        self.trained = sum(weight.nbytes for weight in trained)


@dataclass(frozen=True, kw_only=True)
class Workload:
    """A run's worst step. Lengths are limits in tokens, and counts of rollouts are for one rank."""

    model: Model
    gpus: int  # Those that train. 0 is a CPU.
    gpu_gb: float  # Infinite for a CPU.
    sharded: bool
    host_gb: float = math.inf  # The host's memory for each of its GPUs.

    prompt: int
    completion: int
    rollouts: int
    micro_batch: int
    group: int
    updates: float = 1  # Steps that one generation serves.
    budget: int  # scorer.token_budget
    scores: bool  # Whether credit takes a pass through the model.

    autocast: bool
    checkpointing: bool
    offload: bool  # Whether checkpointing keeps the layers' inputs on the host.
    optimiser: str
    reference: bool  # Whether the KL term holds a second model.

    generator: Literal["transformers", "vllm", "server"]
    server: VllmAsync | None = None  # It generates while the trainer trains.
    server_gpus: int = 0  # 0 counts as many as train.
    vllm_share: float = 0.0  # Of the GPUs that vLLM is on.
    vllm_sleeps: bool = True
    tensor_parallel: int = 1
    eval_batch: int = 0
    eval_length: int = 0

    @cached_property
    def sizes(self) -> Sizes:
        return Sizes(self.model)

    @property
    def length(self) -> int:
        return self.prompt + self.completion

    @property
    def batch(self) -> int:
        """A step's rollouts on all ranks."""
        return self.rollouts * max(self.gpus, 1)

    @property
    def shards(self) -> int:
        return max(self.gpus, 1) if self.sharded else 1


def worst_pass(work: Workload, packs: bool) -> tuple[list[TrainingSample], bool]:
    """Return the fullest pass of a step's update, and whether the step has other passes."""
    # A pass holds equal beginnings once, so these differ. Any vocabulary has their token ids.
    samples = [
        TrainingSample(
            (i // work.group % 9,) * work.prompt, Random(i).choices(range(9), k=work.completion)
        )
        for i in range(work.rollouts)
    ]
    limit = min(work.budget, work.micro_batch * work.length) if packs else 0
    if work.server:  # The asynchronous trainer has no micro-batches, and always packs.
        limit = work.budget
    [passes] = schedule([sample.size for sample in samples], limit)
    return [samples[i] for i in passes[0]], len(passes) > 1


@dataclass(frozen=True)
class Budget:
    """A workload's memory, in GB on each device.

    Attributes:
        phases: The peak of each phase, with all of the optimiser's state.
        state: That state.
        pageable: How much of it moves to the host when the GPU needs the room.
        host: The most that the host may have to take.
        vllm: The least that vLLM needs within its share of the GPU.
    """

    work: Workload
    phases: dict[str, float]
    state: float
    pageable: float
    host: float
    vllm: float

    @property
    def peak(self) -> float:
        return max(self.phases.values())

    @property
    def room(self) -> float:
        return _USABLE * self.work.gpu_gb

    @property
    def paged(self) -> float:
        """How much of the optimiser's state is on the host at the peak."""
        return min(max(self.peak - self.room, 0), self.pageable)

    @property
    def shortfall(self) -> float:
        """How much is missing in all: in each phase, on the host and in vLLM's share."""
        missing = [peak - self.pageable - self.room for peak in self.phases.values()]
        missing += [self.host - self.work.host_gb, self.vllm - _vllm_share(self.work) / GB]
        return sum(each for each in missing if each > 0)

    @property
    def fits(self) -> bool:
        return not self.shortfall


def budget(work: Workload) -> Budget:
    """Return the memory of each phase: what is held throughout, and what the phase adds."""
    sizes = work.sizes
    state = _optimiser_state(work.optimiser, sizes) / work.shards
    pageable = state if work.optimiser.startswith("paged") and not work.sharded else 0
    held = sizes.weights * (1 + work.reference) / work.shards + state
    if work.sharded:  # The embedding and a layer are gathered, and so is what comes next.
        held += 2 * (sizes.embedding * sizes.element + sizes.weights / sizes.layers)
    elif work.gpus > 1:  # DDP copies the gradients into its buckets.
        held += sizes.trained

    vllm = least_for_vllm = _vllm_share(work)
    if vllm:  # It needs the weights and one longest sequence in half precision, and 1 GB more.
        length = max(work.length, work.eval_length)
        least_for_vllm = 2 * (sizes.count + length * sizes.cache) / work.tensor_parallel + GB
    if work.server:  # It is on other GPUs.
        vllm = 0
    awake = 0 if work.vllm_sleeps else vllm

    added = {"generation": vllm}
    if work.generator == "transformers":
        added["generation"] = _sampling(work, work.rollouts, work.length)
        if work.eval_length:
            added["evaluation"] = _sampling(work, work.eval_batch, work.eval_length)
    if work.scores:
        added["credit"] = awake + _scoring(work)
    update, offloaded = _update(work)
    added["update"] = awake + update
    phases = {phase: (held + size) / GB for phase, size in added.items()}
    host = pageable + offloaded
    return Budget(work, phases, state / GB, pageable / GB, host / GB, least_for_vllm / GB)


def _optimiser_state(name: str, sizes: Sizes) -> int:
    """Return the size of the optimiser's state. An unknown optimiser counts as Adam."""
    if name in ("sgd", "adafactor") or "lomo" in name:
        return 0
    moments = 1 if "lion" in name else 2
    if "8bit" in name or "4bit" in name:
        return moments * sizes.trained_count
    return moments * (4 * sizes.trained_count if "32bit" in name else sizes.trained)


def _vllm_share(work: Workload) -> float:
    """Return what vLLM takes of a GPU while it is awake."""
    return work.vllm_share * work.gpu_gb * GB if work.gpus else 0


def _precision(work: Workload) -> tuple[int, float]:
    """Return the bytes of an activation, and of the half-precision weights that autocast keeps."""
    if work.autocast and work.sizes.element == 4:
        return 2, work.sizes.trained / 2
    return work.sizes.element, 0


def _inference(sizes: Sizes, tokens: int, element: int) -> int:
    """Return the peak of a pass with no gradient, beside its cache. It comes inside the MLP."""
    return tokens * element * (4 * sizes.width + 3 * sizes.mlp)


def _sampling(work: Workload, rows: int, length: int) -> float:
    """Return the peak of transformers' generation: the cache, and the prefill or the logits."""
    sizes, (element, casts) = work.sizes, _precision(work)
    cache = rows * length * sizes.cache * sizes.element
    logits = 3 * 4 * rows * sizes.vocabulary  # A few copies, in float32.
    return cache + casts + max(_inference(sizes, rows * work.prompt, element), logits)


def _scoring(work: Workload) -> int:
    """Return the scorer's peak in float32, which it takes on a CPU and after an overflow."""
    sizes = work.sizes
    tokens = min(work.budget, work.rollouts * work.length)
    cache = 4 * max(work.length, tokens) * sizes.cache
    logits = 3 * 4 * min(max_logits(on_cpu=not work.gpus), tokens * sizes.vocabulary)
    return cache + _inference(sizes, tokens, 4) + logits


def _update(work: Workload) -> tuple[float, int]:
    """Return the peak of the update's fullest pass, and what it offloads to the host."""
    sizes, (element, casts) = work.sizes, _precision(work)
    samples, accumulates = worst_pass(work, sizes.packs)
    prompts = {sample.prompt for sample in samples}
    tokens = len(prompts) * work.prompt + len(samples) * work.completion

    # What one layer saves for the backward pass. Its two norms work in float32.
    numbers = 5 * sizes.width + 3 * (sizes.queries + sizes.keys) + 4 * sizes.mlp
    layer = tokens * (element * numbers + 16 * sizes.width)
    if work.model.attention == "eager":  # The attention matrix, before and after its softmax.
        layer += tokens * work.length * sizes.heads * (element + 4)
    saved, offloaded = sizes.layers * layer, 0
    if work.checkpointing:  # Only the layers' inputs are kept, and each layer runs again.
        inputs = sizes.layers * tokens * sizes.width * sizes.element
        offloaded = inputs if work.offload else 0
        saved = inputs - offloaded

    tile = min(tokens, _TILE_TOKENS) * _TILE_WIDTH * element
    if work.model.lora.rank and not work.gpus:  # Our frozen head pads no small vocabulary.
        tile = min(tile, tokens * sizes.vocabulary * element)
    # Some work is in float32: an adapter's input and output, or else the head's gradient.
    in_float32 = 4 * (2 * tokens * sizes.mlp if work.model.lora.rank else sizes.embedding)
    gradients = sizes.trained / work.shards
    # The peak comes at one end of the backward pass: in the head, or once all gradients exist.
    in_head = accumulates * gradients + casts + tile + saved
    in_layers = gradients + layer + (saved if accumulates else 0)
    return in_float32 + max(in_head, in_layers), offloaded


class Override(NamedTuple):
    """What to add to the command, and the `changes` that it makes to the workload."""

    text: str
    changes: dict[str, Any]
    changes_maths: bool = False


def suggest_overrides(best: Budget) -> tuple[list[Override], Budget]:
    """Apply each override that helps until the run fits. Return those, and the budget with them."""
    used = []
    for override in _candidates(best.work, best.vllm):
        if best.fits:
            break
        tried = budget(replace(best.work, **override.changes))
        if tried.shortfall < 0.98 * best.shortfall:
            best = tried
            used.append(override)
    return used, best


def _candidates(work: Workload, least_for_vllm: float) -> Iterator[Override]:
    """Yield the overrides that may save memory, with the most harmless first."""
    # A quarter more than vLLM needs, rounded up to a multiple of 0.05.
    share = math.ceil(1.25 * least_for_vllm / work.gpu_gb * 20) / 20
    if 0 < share < _USABLE:
        yield Override(f"rollout.memory_share={share}", {"vllm_share": share})
    yield Override("rollout.sleep=true", {"vllm_sleeps": True})
    yield Override("trainer.gradient_checkpointing=true", {"checkpointing": True})
    if work.gpus > 1:
        yield Override("trainer.fsdp=true", {"sharded": True})
    elif work.optimiser in ("adamw_torch", "adamw_torch_fused"):
        yield Override("trainer.optim=paged_adamw_32bit", {"optimiser": "paged_adamw_32bit"})
    yield Override("trainer.gradient_checkpointing_kwargs.offload=true", {"offload": True})
    yield Override("scorer.token_budget=1024", {"budget": 1024})
    yield Override("rollout.batch_size=4", {"eval_batch": min(work.eval_batch, 4)})

    lora = work.model.lora if work.model.lora.rank else Lora(rank=16)
    with_lora = {"model": replace(work.model, lora=lora, dtype="bfloat16"), "reference": False}
    yield Override(f"model.lora.rank={lora.rank} model.dtype=bfloat16", with_lora, True)
    half = math.ceil(work.completion / 2)
    yield Override(f"trainer.max_completion_length={half}", {"completion": half}, True)


# An H100 has 3.35 TB/s and 989 TFLOP/s in bfloat16. Real kernels reach about these shares.
_BYTES_A_SECOND, _FLOPS = 0.6 * 3.35e12, 0.35 * 989e12
_LINK_BYTES_A_SECOND = 25e9  # New weights reach a server at 200 Gb/s.
_MAX_SEQUENCES = 128  # vLLM decodes no more at once, even where its cache has room.
_SERVER_SHARE = 0.9  # Of a GPU that vLLM has to itself.
# Lengths are taken to be independent and log-normal, with this standard deviation of their
# logarithm. The longest of 4 then has about twice the mean length, and that of 32 four times.
SPREAD = 0.8


def rollout_lengths(mean: int, limit: int) -> np.ndarray:
    """Return equally likely lengths in order, with a long tail that is cut at the `limit`."""
    lengths = np.exp(NormalDist(sigma=SPREAD).quantiles(10_000))
    for _ in range(100):  # Cutting lowers the mean, so the rest is stretched until it is right.
        lengths = np.minimum(lengths * mean / lengths.mean(), limit)
    return lengths


def estimate_hours(
    work: Workload, tokens: Mapping[str, int], mean: int, steps: int, evaluations: Sequence[int]
) -> dict[str, float]:
    """Return the trainer's hours on H100s by phase. Memory bounds generation, arithmetic the rest.

    `tokens` are a step's by phase, on all GPUs, for rollouts of the `mean` length. `evaluations`
    has the number of samples in each. An asynchronous trainer is `idle` for as long as a step's
    generation outlasts its own work.
    """
    sizes, gpus = work.sizes, work.server_gpus or work.gpus
    # vLLM runs in half precision. Its cache gets what the weights leave of its share.
    weights, cache_a_token = 2 * sizes.count / work.tensor_parallel, 2 * sizes.cache
    cache = (work.vllm_share or _SERVER_SHARE) * work.gpu_gb * GB - weights - GB
    sequences = max(cache // (cache_a_token * (work.prompt + mean) + 1), 1)
    at_once = gpus * min(sequences, _MAX_SEQUENCES)
    if work.server:
        at_once = min(at_once, work.server.concurrency)

    lengths = rollout_lengths(mean, work.completion)
    # What a token attends to, on average. Most tokens are in the longer rollouts.
    context = work.prompt + np.average(lengths, weights=lengths) / 2

    def generating(samples: float, together: float, overlap: float = 1) -> float:
        """Return the seconds for `samples`, which wait for the longest of each `together`.

        `overlap` such batches are decoded side by side.
        """
        # The longest of n is at the quantile q with a density that is proportional to q^(n − 1).
        longest = np.average(lengths, weights=np.linspace(0, 1, len(lengths)) ** (together - 1))
        decoding_steps = max(longest / overlap, samples * mean / at_once)
        # Each decoding step reads the weights once, and each token reads its own cache.
        cache_reads = samples / gpus * mean * context * cache_a_token
        return (decoding_steps * weights + cache_reads) / _BYTES_A_SECOND

    flops = 2 * sizes.count + 4 * sizes.layers * sizes.queries * context
    seconds_a_token = flops / _FLOPS / work.gpus
    passes = 3 + work.checkpointing + work.reference  # A backward pass is two forward passes.
    step = {
        "credit": tokens.get("credit", 0) * seconds_a_token,
        "update": tokens["update"] * passes * seconds_a_token,
    }
    if work.server:
        # Only so many steps' groups are begun, and each holds its place until its longest ends.
        steps_ahead = max(work.server.max_staleness / 2, 1)
        step["idle"] = max(generating(work.batch, work.group, steps_ahead) - sum(step.values()), 0)
        # The server pauses for new weights, so nothing overlaps with this.
        step["sending weights"] = 2 * sizes.trained_count / _LINK_BYTES_A_SECOND
    else:
        generated = work.updates * work.batch
        step["generation"] = generating(generated, generated) / work.updates
    step["evaluation"] = sum(generating(each, each) for each in evaluations) / steps
    return {phase: float(steps * seconds / 3600) for phase, seconds in step.items()}
