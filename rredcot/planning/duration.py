"""How long a run takes on H100s: memory bounds generation, and arithmetic the rest."""

import math
from collections.abc import Mapping, Sequence

from rredcot.planning.budget import GB
from rredcot.planning.simulation import structure
from rredcot.planning.workload import Workload

# Of an H100's 3.35 TB/s and 989 TFLOP/s in bfloat16, the shares that real kernels reach.
_BYTES_A_SECOND, _FLOPS = 0.6 * 3.35e12, 0.35 * 989e12
_LONGEST = 4  # A batch waits for its longest rollout, taken to be this many times the mean.
_MAX_SEQUENCES = 128  # vLLM decodes no more at once, even where its cache has room.
_SERVER_SHARE = 0.9  # Of a GPU that vLLM has to itself.


def hours(
    work: Workload, tokens: Mapping[str, int], mean: int, steps: int, evaluations: Sequence[int]
) -> dict[str, float]:
    """`tokens` are a step's by phase, on all GPUs. `evaluations` has the samples of each."""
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


def describe(found: Mapping[str, float], mean: int) -> str:
    phases = ", ".join(f"{phase} {each:.1f}" for phase, each in found.items() if each)
    return (
        f"Estimated time: {sum(found.values()):.1f} hours ({phases}). This is a roofline that has "
        f"never been held against a GPU, so allow a factor of 2. It assumes H100s, vLLM, no tied "
        f"groups, rollouts of {mean} tokens (plan.mean_tokens) and the longest of a batch at "
        f"{_LONGEST} times that."
    )
