"""Check and time credit and the update on a GPU: `python -m experiments.bench.gpu`.

The model has Qwen3-4B's shape and random weights, so this needs no network and no vLLM. It is set
up as in the paper's run: float32 weights, bfloat16 autocast and checkpointing. The exit code is 1
if δ or the gradient is off. `--tiny` is a dry run, also for a CPU.
"""

import argparse
import inspect
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import AutoConfig, AutoModelForCausalLM
from trl.trainer.utils import add_fused_lm_head

from experiments.bench.common import DEVICE, median_seconds, peak_megabytes, random_ids
from rredcot.credit.scoring import packed
from rredcot.credit.scoring.probes import Context, Probe, Query
from rredcot.credit.scoring.scorer import Scorer
from rredcot.models.attention import avoid_cudnn_attention
from rredcot.models.model import Model
from rredcot.training import packing
from rredcot.training.packing import Pack, TrainingSample
from rredcot.training.plan import GB, Workload, budget, estimate_hours, worst_pass
from tests.real_configs import SIZES

QWEN3_4B = SIZES["qwen3_4b"] | {"vocab_size": 151_936}
TINY = QWEN3_4B | {
    "vocab_size": 1024,
    "hidden_size": 32,
    "intermediate_size": 64,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 8,
}
SEGMENTS, GROUP = 40, 4


def ids(count: int, seed: int) -> tuple[int, ...]:
    return tuple(random_ids(count, seed, vocabulary=TINY["vocab_size"]))


def trace_and_probes(tokens: int, segments: int) -> tuple[Context, list[Query]]:
    """A trace whose answer and solution are probed at each boundary, as in the paper."""
    context = Context(ids(min(tokens, 200), 0), ids(tokens, 1), entropy=True)
    probes = [Probe(ids(8, 2), ids(4, 3)), Probe(ids(8, 4), ids(min(tokens // 4, 400), 5))]
    exits = [tokens * t // segments for t in range(segments + 1)]
    return context, [Query(exit, probe) for exit in exits for probe in probes]


def naive_logps(model: Any, prefix: tuple[int, ...], target: tuple[int, ...]) -> Tensor:
    inputs = torch.tensor([prefix + target], device=DEVICE)
    logits = model(inputs[:, :-1], logits_to_keep=len(target), use_cache=False).logits[0]
    return -torch.nn.functional.cross_entropy(
        logits.float(), inputs[0, len(prefix) :], reduction="none"
    )


def autocast(enabled: bool = True) -> torch.autocast:
    return torch.autocast(DEVICE, torch.bfloat16, enabled=enabled)


def score(model: Any, context: Context, queries: list[Query]) -> list[float]:
    with autocast():
        [found] = Scorer(model).score([context], lambda *_: queries)
    return [found[query].sum(dtype=float) for query in queries]


def backpropagate(model: Any, samples: list[TrainingSample]) -> None:
    pack = Pack(samples, torch.device(DEVICE))
    with pack.attention(model.train()):
        with autocast():
            outputs = pack.forward(model)
        torch.stack([logps.mean() for logps, _ in outputs]).sum().backward()


@torch.no_grad()
def delta_errors(model: Any, tokens: int) -> tuple[float, float]:
    """Return δ's L1 error against float32: the scorer's, and that of naive passes in bfloat16."""
    context, queries = trace_and_probes(tokens, segments=8)

    def naive(half: bool) -> Iterator[float]:
        for exit, (cue, target) in queries:
            with autocast(half):
                prefix = (*context.prompt_ids, *context.thinking_ids[:exit], *cue)
                logps = naive_logps(model.eval(), prefix, target)
            yield logps.double().sum().item()

    def delta(values: list[float]) -> np.ndarray:
        return np.diff(np.reshape(values, (-1, 2)).sum(axis=1))

    exact = delta(list(naive(half=False)))

    def error(values: list[float]) -> float:
        return float(np.abs(delta(values) - exact).sum() / np.abs(exact).sum())

    return error(score(model, context, queries)), error(list(naive(half=True)))


def gradient_errors(model: Any, tokens: int) -> tuple[float, float]:
    """Return the relative error against float32: a packed pass's, and naive ones' in bfloat16."""
    prompt = ids(min(tokens, 200), 0)
    samples = [TrainingSample(prompt, ids(tokens // i, i)) for i in range(1, GROUP + 1)]

    def take_gradient() -> list[Tensor]:
        gradient = [weight.grad for weight in model.parameters()]
        model.zero_grad()
        return gradient

    def naive(half: bool) -> list[Tensor]:
        for sample in samples:
            with autocast(half):
                logps = naive_logps(model.train(), sample.prompt, tuple(sample.completion))
            logps.mean().backward()
        return take_gradient()

    exact = naive(half=False)

    def error(gradient: list[Tensor]) -> float:
        gaps = torch.stack([torch.dist(a, b) for a, b in zip(gradient, exact, strict=True)])
        return (gaps.norm() / torch.stack([each.norm() for each in exact]).norm()).item()

    backpropagate(model, samples)
    return error(take_gradient()), error(naive(half=True))


def workload(spec: Model, tokens: int) -> Workload:
    """The paper's step, without the optimiser's state and vLLM, which are not here."""
    return Workload(
        model=spec,
        gpus=int(DEVICE == "cuda"),
        gpu_gb=80,
        sharded=False,
        prompt=min(tokens, 200),
        completion=tokens,
        rollouts=8 * GROUP,
        micro_batch=GROUP,
        group=GROUP,
        budget=4096,
        scores=True,
        autocast=True,
        checkpointing=True,
        offload=False,
        optimiser="sgd",
        reference=False,
        generator="server",
    )


def measured(model: Any, work: Callable[[], object], repeats: int) -> tuple[float, float]:
    """Return seconds, and the peak in GB with the weights and any gradients from before."""
    model.zero_grad()
    work()  # This warms up, and leaves gradients as a step's earlier passes would.
    seconds = median_seconds({"work": work}, repeats)["work"]
    held = sum(weight.nbytes * (1 + (weight.grad is not None)) for weight in model.parameters())
    return seconds, held / GB + peak_megabytes(work) / 2**10


def print_against_plan(model: Any, work: Workload, repeats: int) -> None:
    context, queries = trace_and_probes(work.completion, min(SEGMENTS, work.completion))
    samples, _ = worst_pass(work, packs=True)
    phases = {
        "credit": lambda: score(model, context, queries),
        "update": lambda: backpropagate(model, samples),
    }
    tokens = {
        "credit": len(context) + sum(query.probe.length for query in queries),
        "update": work.prompt + len(samples) * work.completion,
    }
    planned_gb = budget(work).phases
    planned_hours = estimate_hours(replace(work, gpus=1), tokens, work.completion, 1, [])
    for phase, function in phases.items():
        seconds, gb = measured(model, function, repeats)
        print(
            f"{phase}, rollouts of {work.completion:,} tokens: {seconds:.2f} s "
            f"(plan for an H100: {3600 * planned_hours[phase]:.2f}), "
            f"{gb:.3f} GB (plan: {planned_gb[phase]:.3f})",
            flush=True,
        )


def flash_attention(
    *tensors_and_lengths: Any,
    scale: float,
    enable_gqa: bool,
    window_size: tuple[int, int] = (-1, -1),
    seqused_k: Tensor | None = None,
    return_aux: object = None,
) -> Tensor | tuple[Tensor, Tensor]:
    """`varlen_attn` for a torch before 2.13, whose kernel has what its wrapper lacks."""
    output, logsumexp, *_ = torch.ops.aten._flash_attention_forward(
        *tensors_and_lengths,
        dropout_p=0.0,
        is_causal=window_size == (-1, 0),
        return_debug_mask=False,
        scale=scale,
        window_size_left=window_size[0],
        window_size_right=window_size[1],
        seqused_k=seqused_k,
    )
    return (output, logsumexp) if return_aux else output


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tiny", action="store_true", help="a tiny model and short rollouts")
    parser.add_argument("--tokens", type=int, nargs="+", help="the rollouts' lengths")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    if DEVICE == "cpu" and not options.tiny:
        parser.error("there is no GPU. --tiny is a dry run for a CPU.")
    lengths = options.tokens or ([32] if options.tiny else [950, 8000, 25_000])
    if not {"seqused_k", "enable_gqa"} <= inspect.signature(packed.varlen_attn).parameters.keys():
        packed.varlen_attn = packing.varlen_attn = flash_attention
    avoid_cudnn_attention()

    config = AutoConfig.for_model(**TINY if options.tiny else QWEN3_4B)
    torch.manual_seed(0)
    with torch.device(DEVICE):
        model = AutoModelForCausalLM.from_config(config, dtype=torch.float32)
    add_fused_lm_head(model, outputs=("log_probs", "entropy"))
    model.gradient_checkpointing_enable()

    # Naive passes in float32 hold a whole attention matrix, so these rollouts are short.
    checked = min(*lengths, 1000)
    ours, in_bfloat16 = delta_errors(model, checked)
    delta_is_right = ours < in_bfloat16 / 4
    print(f"δ's L1 error: {ours:.2%} (naive, in bfloat16: {in_bfloat16:.2%})")
    ours, in_bfloat16 = gradient_errors(model, checked)
    gradient_is_right = ours < 2 * in_bfloat16
    print(f"The gradient's error: {ours:.2%} (naive, in bfloat16: {in_bfloat16:.2%})")

    with TemporaryDirectory() as folder:
        config.save_pretrained(folder)
        for tokens in lengths:
            print_against_plan(model, workload(Model(path=folder), tokens), options.repeats)
    if not delta_is_right:
        print("FAILED: δ should have under a quarter of the naive error in bfloat16.")
    if not gradient_is_right:
        print("FAILED: the gradient should have under twice the naive error in bfloat16.")
    return 0 if delta_is_right and gradient_is_right else 1


if __name__ == "__main__":
    sys.exit(main())
