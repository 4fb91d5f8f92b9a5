"""What a run will need: memory by phase, the overrides that would make it fit, and hours."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from rredcot.credit.scoring.forked import MAX_STATE_BYTES, MAX_STATES
from rredcot.credit.scoring.head import max_logits
from rredcot.models.model import Lora
from rredcot.training.memory import Sizes, Workload, measure, structure

GB = 2**30
USABLE = 0.95  # The rest is CUDA's own, and what the allocator wastes.
_SAME_PASSES = {"vllm_share", "vllm_sleeps", "sharded", "optimiser", "eval_batch"}


@dataclass(frozen=True)
class Budget:
    """GB a device. `host` is what may move to the host, and `vllm` the least that vLLM needs."""

    work: Workload
    sizes: Sizes
    phases: dict[str, float]
    host: float
    vllm: float
    state: int  # The bytes of the optimiser on a device.

    @property
    def peak(self) -> float:
        return max(self.phases.values())

    @property
    def room(self) -> float:
        return USABLE * (self.work.gpu_gb or math.inf)

    @property
    def paged(self) -> float:
        """How much of a paged optimiser's state must leave the GPU at the peak."""
        if not self.work.pages:
            return 0.0
        return min(max(self.peak - self.room, 0), self.state / GB)

    @property
    def excess(self) -> float:
        """How much does not fit, over all phases, even with a paged optimiser on the host."""
        pageable = self.state / GB if self.work.pages else 0
        return sum(max(each - pageable - self.room, 0) for each in self.phases.values())

    @property
    def starves_vllm(self) -> bool:
        return bool(self.vllm) and self.vllm > self.work.vllm_share * (self.work.gpu_gb or 0)

    @property
    def overfills_host(self) -> bool:
        return self.host > (self.work.host_gb or math.inf)

    @property
    def fits(self) -> bool:
        return not (self.excess or self.starves_vllm or self.overfills_host)


@dataclass(frozen=True)
class Suggestion:
    override: str
    changes_maths: bool = False


def state_bytes(work: Workload, sizes: Sizes) -> int:
    """Return the size of the optimiser's state. An unknown optimiser counts as Adam."""
    name = work.optimiser
    moments = 0 if name in ("sgd", "adafactor") or "lomo" in name else 1 if "lion" in name else 2
    if "8bit" in name or "4bit" in name:
        return moments * sizes.trained_count
    return moments * (4 * sizes.trained_count if "32bit" in name else sizes.trained)


def budget(work: Workload, sizes: Sizes | None = None) -> Budget:
    sizes, config = sizes or measure(work), work.model.config().get_text_config()
    shards = max(work.gpus, 1) if work.sharded else 1
    state = state_bytes(work, sizes) / shards
    host = state if work.pages else 0.0
    held = sizes.weights * (1 + work.reference) / shards + state
    if work.sharded:
        held += 2 * sizes.largest_layer
    elif work.gpus > 1:
        held += sizes.trained  # DDP's buckets

    engine = least = 0.0
    if work.generator == "vllm" and work.gpus:
        engine = work.vllm_share * (work.gpu_gb or 0) * GB
        longest = max(work.length, work.eval_length) * _half(work, sizes.cache_per_token)
        least = (2 * sizes.base_count + longest) / work.tensor_parallel + GB
    awake = 0 if work.vllm_sleeps else engine

    def sampling(rows: int, length: int) -> float:
        cache = rows * (length * sizes.cache_per_token + sizes.recurrent_state)
        casts = sizes.trained / 2 if work.autocast and work.model.dtype == "float32" else 0
        return cache + casts + 3 * 4 * rows * config.vocab_size

    phases = {"generation": held + engine}
    if work.generator == "transformers":
        phases["generation"] = held + max(sizes.prefill, sampling(work.rollouts, work.length))
        if work.eval_batch:
            phases["evaluation"] = held + sampling(work.eval_batch, work.eval_length)
    if work.scores:
        # In float32, as on a CPU or after an overflow. `inference` has the first pass's cache.
        cache = work.length * 2 * _half(work, sizes.cache_per_token)
        beyond = max(cache - work.budget * sizes.cache_per_token, 0)
        logits = 3 * 4 * min(max_logits(on_cpu=not work.gpus), work.budget * config.vocab_size)
        kept = min(MAX_STATES * sizes.recurrent_state, MAX_STATE_BYTES)
        phases["credit"] = held + awake + sizes.inference + beyond + logits + kept

    update = sizes.update - sizes.trained * (1 - 1 / shards)
    if work.offload and work.checkpointing and work.gpus:
        width = config.hidden_size * (4 if work.model.dtype == "float32" else 2)
        moved = (config.num_hidden_layers - 1) * work.length * width
        update, host = update - moved, host + moved
    phases["update"] = held + awake + update
    return Budget(
        work, sizes, {k: v / GB for k, v in phases.items()}, host / GB, least / GB, int(state)
    )


def _half(work: Workload, size: int) -> float:
    """vLLM runs in half precision, whatever the trainer does."""
    return size / 2 if work.model.dtype == "float32" else size


def suggest_overrides(best: Budget) -> tuple[list[Suggestion], Budget]:
    """Apply each override that helps, the harmless first, until the run fits or none is left."""
    used: dict[str, Suggestion] = {}
    for suggestion, changes in _candidates(best):
        if best.fits:
            break
        if (work := replace(best.work, **changes)) == best.work:
            continue
        tried = budget(work, best.sizes if changes.keys() <= _SAME_PASSES else None)
        before = best.starves_vllm, best.overfills_host, 0.98 * best.excess
        if (tried.starves_vllm, tried.overfills_host, tried.excess) < before:
            best, used[suggestion.override.split("=")[0]] = tried, suggestion
    return list(used.values()), best


def _candidates(first: Budget) -> Iterator[tuple[Suggestion, dict[str, Any]]]:
    work, key = first.work, "trainer.gradient_checkpointing"
    if first.vllm and (share := math.ceil(25 * first.vllm / (work.gpu_gb or 1)) / 20) < USABLE:
        yield Suggestion(f"rollout.memory_share={share}"), {"vllm_share": share}
    yield Suggestion("rollout.sleep=true"), {"vllm_sleeps": True}
    yield Suggestion(f"{key}=true"), {"checkpointing": True}
    if work.gpus > 1:
        yield Suggestion("trainer.fsdp=true"), {"sharded": True}
    elif work.optimiser.startswith("adamw_torch") and "bit" not in work.optimiser:
        yield Suggestion("trainer.optim=paged_adamw_32bit"), {"optimiser": "paged_adamw_32bit"}
    yield Suggestion(f"{key}_kwargs.offload=true"), {"offload": True}
    yield Suggestion("scorer.token_budget=1024"), {"budget": min(work.budget, 1024)}
    yield Suggestion("rollout.batch_size=4"), {"eval_batch": min(work.eval_batch, 4)}
    if not work.model.lora.rank or work.model.dtype == "float32":
        lora = work.model.lora if work.model.lora.rank else Lora(rank=16)
        model = replace(work.model, lora=lora, dtype="bfloat16")
        override = f"model.lora.rank={lora.rank} model.dtype=bfloat16"
        yield Suggestion(override, changes_maths=True), {"model": model, "reference": False}
    for length in work.completion // 2, work.completion // 4:
        override = f"trainer.max_completion_length={max(length, 1)}"
        yield Suggestion(override, changes_maths=True), {"completion": max(length, 1)}


# Of an H100's 3.35 TB/s and 989 TFLOP/s in bfloat16, the shares that real kernels reach.
_BYTES_A_SECOND, _FLOPS = 0.6 * 3.35e12, 0.35 * 989e12
_LONGEST = 4  # A batch waits for its longest rollout, taken to be this many times the mean.
_MAX_SEQUENCES = 128  # vLLM decodes no more at once, even where its cache has room.
_SERVER_SHARE = 0.9  # Of a GPU that vLLM has to itself.


def estimate_hours(
    work: Workload, tokens: Mapping[str, int], mean: int, steps: int, evaluations: Sequence[int]
) -> dict[str, float]:
    """Return each phase's hours on H100s: memory bounds generation, and arithmetic the rest.

    `tokens` are a step's by phase, on all GPUs. `evaluations` has the samples of each.
    """
    model = structure(work.model)
    config = model.config.get_text_config()
    weights = sum(weight.numel() for weight in model.parameters())
    heads = getattr(config, "num_attention_heads", 0)
    head_size = getattr(config, "head_dim", None) or config.hidden_size // max(heads, 1)
    key_heads = getattr(config, "num_key_value_heads", None) or heads
    cache_per_token = 4 * config.num_hidden_layers * key_heads * head_size  # In half precision.
    context = work.prompt + mean / 2  # What a token attends to, on average.
    attention_flops = 4 * config.num_hidden_layers * heads * head_size * context
    token_seconds = (2 * weights + attention_flops) / _FLOPS
    at_once = _sequences_at_once(work, 2 * weights, cache_per_token * (work.prompt + mean))

    def generating(samples: float) -> float:
        """Each decoding step reads the weights once, and each token reads its own cache."""
        rounds = math.ceil(samples / at_once)
        decoding_steps = min(_LONGEST * mean, work.completion) + (rounds - 1) * mean
        cache_reads = samples * mean * context * cache_per_token
        return (decoding_steps * 2 * weights + cache_reads) / _BYTES_A_SECOND

    passes = 3 + work.checkpointing + work.reference  # A backward pass is two forward passes.
    seconds = {
        "generation": steps * generating(work.rollouts),
        "credit": steps * tokens.get("credit", 0) * token_seconds / work.gpus,
        "update": steps * tokens["update"] * passes * token_seconds / work.gpus,
        "evaluation": sum(generating(samples / work.gpus) for samples in evaluations),
    }
    return {phase: each / 3600 for phase, each in seconds.items()}


def _sequences_at_once(work: Workload, weight_bytes: int, sequence_bytes: int) -> int:
    """Return how many sequences vLLM's KV cache holds. It has what the weights leave."""
    share = (work.vllm_share or _SERVER_SHARE) * (work.gpu_gb or 0) * GB
    cache = share - weight_bytes / work.tensor_parallel - GB
    return min(max(int(cache / max(sequence_bytes, 1)), 1), _MAX_SEQUENCES)


def describe_hours(found: Mapping[str, float], mean: int) -> str:
    phases = ", ".join(f"{phase} {each:.1f}" for phase, each in found.items() if each)
    return (
        f"Estimated time: {sum(found.values()):.1f} hours ({phases}). This is a roofline that has "
        f"never been held against a GPU, so allow a factor of 2. It assumes H100s, vLLM, no tied "
        f"groups, rollouts of {mean} tokens (plan.mean_tokens) and the longest of a batch at "
        f"{_LONGEST} times that."
    )
