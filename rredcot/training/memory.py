"""A run's memory, measured by running the real passes on tensors that have a size but no data."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Literal
from unittest.mock import patch

import torch
import torch.nn.functional as F
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import AttentionInterface, DynamicCache
from trl.kernels import chunked_logprob
from trl.trainer.utils import add_fused_lm_head

from rredcot.credit.scoring import forked
from rredcot.errors import RredcotError
from rredcot.models.attention import using_attention, why_unpackable
from rredcot.models.model import Model
from rredcot.training.head import FrozenHead, frozen_head_on_cpu
from rredcot.training.packing import Pack, TrainingSample, schedule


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


_MASKLESS = "rredcot_maskless"
# Recurrent layers loop over the tokens, which is slow to pretend. Their memory is linear in them.
_SHORT = 256


@dataclass(frozen=True)
class Sizes:
    """In bytes, on a rank that holds the model whole. The last three are peaks beyond it."""

    weights: int
    trained: int
    largest_layer: int
    trained_count: int
    base_count: int
    cache_per_token: int
    recurrent_state: int
    inference: int  # A pass of `budget` tokens with no gradient.
    prefill: int  # That of all a rank's prompts.
    update: int  # With the gradients.


class Meter(TorchDispatchMode):
    """Counts the bytes of the tensors that are made under it, for as long as each lives."""

    def __init__(self) -> None:
        super().__init__()
        self.held = self.peak = 0
        self._known: set[int] = set()

    def __torch_dispatch__(
        self, function: Callable, types: tuple, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        if function is torch.ops.aten._local_scalar_dense.default:
            return 0  # There is no number to read, and any will do.
        if function is torch.ops.aten._grouped_mm.default:  # Its stand-in knows only bfloat16.
            a, b, *rest = args
            halves = (torch.empty_like(each, dtype=torch.bfloat16) for each in (a, b))
            result = function(*halves, *rest, **kwargs or {}).to(a.dtype)
        else:
            result = function(*args, **kwargs or {})
        for tensor in _tensors_in(result):
            data = tensor.untyped_storage()
            if id(data) not in self._known:
                self._known.add(id(data))
                self.held += data.nbytes()
                weakref.finalize(data, self._free, id(data), data.nbytes())
        self.peak = max(self.peak, self.held)
        return result

    def _free(self, name: int, size: int) -> None:
        self._known.discard(name)
        self.held -= size


def _tensors_in(result: object) -> Iterator[torch.Tensor]:
    if isinstance(result, torch.Tensor):
        yield result
    elif isinstance(result, list | tuple):
        for part in result:
            yield from _tensors_in(part)


@contextmanager
def fake_tensors(*, gpu: bool) -> Iterator[Meter]:
    """Tensors are the CPU's either way. On a GPU, TRL's head works on its tiles in place."""
    with ExitStack() as stack:
        for name in ("_forward_tile", "_backward_tile", "_addmm_fp32") if gpu else ():
            stack.enter_context(patch.object(chunked_logprob, name, lambda *_, **__: None))
        stack.enter_context(FakeTensorMode(allow_non_fake_inputs=True))
        yield stack.enter_context(Meter())


def worst_pass(work: Workload, packs: bool) -> tuple[list[TrainingSample], bool]:
    """Return the fullest pass of a step, and whether another may come before it."""
    samples = [
        TrainingSample((i // work.group % 9,) * work.prompt, [0] * work.completion)
        for i in range(work.rollouts)
    ]
    budget = min(work.budget, work.micro_batch * work.length) if packs else 0
    [passes] = schedule([sample.size for sample in samples], budget)
    return [samples[i] for i in passes[0]], len(passes) > 1


class Unplannable(RredcotError):
    pass


def measure(work: Workload) -> Sizes:
    try:
        return _measure(work)
    except RredcotError:
        raise
    except Exception as error:  # A model's code may need its data in any number of ways.
        raise Unplannable(
            f"This model cannot run without data ({error!r:.200}), so its memory is not known. "
            "Training on a GPU begins with a dry run of its worst step, which will tell."
        ) from error


def _measure(work: Workload) -> Sizes:
    model = structure(work.model)
    recurrent = forked.is_recurrent(DynamicCache(config=model.config))
    if not recurrent or work.length <= 2 * _SHORT:
        return _run(model, work)
    short, longer = (
        _run(structure(work.model), replace(work, prompt=2, completion=n - 2, budget=n))
        for n in (_SHORT, 2 * _SHORT)
    )

    def at(name: str, tokens: int) -> int:
        low, high = getattr(short, name), getattr(longer, name)
        return high + (high - low) * max(tokens - 2 * _SHORT, 0) // _SHORT

    return replace(
        longer,
        inference=at("inference", min(work.budget, work.length)),
        prefill=at("inference", work.prompt * work.rollouts),
        update=at("update", work.length),
    )


def structure(spec: Model) -> Any:
    """Return the model as a trainer holds it, with no weights."""
    model = spec.skeleton()
    add_fused_lm_head(model, outputs=("log_probs", "entropy"))
    if not spec.lora.rank:
        return model
    from peft import get_peft_model

    with torch.device("meta"):
        return get_peft_model(model, spec.lora.peft_config())


def _run(model: Any, work: Workload) -> Sizes:
    if work.checkpointing:
        model.gradient_checkpointing_enable()
    with fake_tensors(gpu=work.gpus > 0) as meter:
        _without_data(model)
        trained = [weight for weight in model.parameters() if weight.requires_grad]
        parts = [
            layer
            for each in model.modules()
            if isinstance(each, torch.nn.ModuleList)
            for layer in each
        ]
        tokens = min(work.budget, work.length * work.rollouts)
        cache, inference = _inference(model, work, meter, 1, tokens)
        keys = sum(
            layer.keys.nbytes + layer.values.nbytes
            for layer in cache.layers
            if getattr(layer, "keys", None) is not None
        )
        prefill = 0
        if work.generator == "transformers":
            prefill = _inference(model, work, meter, work.rollouts, work.prompt)[1]
        return Sizes(
            weights=_bytes(model),
            trained=sum(weight.nbytes for weight in trained),
            largest_layer=max(map(_bytes, parts), default=0) + _bytes(model.get_input_embeddings()),
            trained_count=sum(weight.numel() for weight in trained),
            base_count=sum(weight.numel() for weight in model.parameters()),
            cache_per_token=keys // tokens,
            recurrent_state=forked.state_bytes(cache),
            inference=inference,
            prefill=prefill,
            update=_peak(meter, lambda: _update(model, work)),
        )


def _inference(model: Any, work: Workload, meter: Meter, rows: int, tokens: int) -> tuple[Any, int]:
    """Return the cache of a pass, and its peak with that cache."""
    cache, ids = DynamicCache(config=model.config), torch.zeros(rows, tokens, dtype=torch.long)
    forked.keep_all_keys(cache)
    given = {forked.cache_argument(forked.forward_arguments(model)): cache}

    def forward() -> None:
        with torch.no_grad(), _precision(work), _attention(model, work):
            model.eval()(input_ids=ids, use_cache=True, logits_to_keep=1, **given)

    return cache, _peak(meter, forward)


def _update(model: Any, work: Workload) -> None:
    samples, accumulates = worst_pass(work, packs=not why_unpackable(model))
    for weight in model.parameters() if accumulates or work.offload else ():
        weight.grad = torch.zeros_like(weight) if weight.requires_grad else None
    pack = Pack(samples, torch.device("cpu"))
    with _attention(model, work), pack.attention(model.train()):
        with _precision(work), nullcontext() if work.gpus else frozen_head_on_cpu(FrozenHead.apply):
            found = pack.forward(model)
        torch.stack([logps.sum() for logps, _ in found]).sum().backward()


def _peak(meter: Meter, work: Callable[[], None]) -> int:
    before = meter.peak = meter.held
    work()
    return meter.peak - before


def _without_data(model: Any) -> None:
    made: dict[int, Any] = {}  # Tied weights stay one.
    originals = list(model.parameters())
    for weight in originals:
        made[id(weight)] = torch.nn.Parameter(
            torch.empty_like(weight, device="cpu"), weight.requires_grad
        )
    for module in model.modules():
        for name, weight in list(module.named_parameters(recurse=False)):
            setattr(module, name, made.get(id(weight), weight))
        for name, buffer in list(module.named_buffers(recurse=False)):
            setattr(module, name, torch.empty(buffer.shape, dtype=buffer.dtype))


def _bytes(module: Any) -> int:
    return sum(weight.nbytes for weight in module.parameters())


def _precision(work: Workload) -> Any:
    return torch.autocast("cpu", torch.bfloat16, enabled=work.autocast)


@contextmanager
def _attention(model: Any, work: Workload) -> Iterator[None]:
    """Without data, transformers builds a mask even where a real pass needs none."""
    config = model.config.get_text_config()
    windowed = (getattr(config, "sliding_window", None) or work.length) < work.length
    masked = work.model.attention == "eager" or (work.model.attention == "sdpa" and windowed)
    with nullcontext() if masked else using_attention(model, _MASKLESS):
        yield


def _maskless(module: Any, q: Any, k: Any, v: Any, mask: None, **kwargs: Any) -> tuple[Any, None]:
    output = F.scaled_dot_product_attention(q, k, v, is_causal=True, enable_gqa=True)
    return output.transpose(1, 2).contiguous(), None


AttentionInterface.register(_MASKLESS, _maskless)
