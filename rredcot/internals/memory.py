"""Private names of torch and TRL, for running a model on tensors that have a size but no data."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from trl.kernels import chunked_logprob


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
def pretending(*, gpu: bool) -> Iterator[Meter]:
    """Tensors are the CPU's either way. On a GPU, TRL's head works on its tiles in place."""
    with ExitStack() as stack:
        for name in ("_forward_tile", "_backward_tile", "_addmm_fp32") if gpu else ():
            stack.enter_context(patch.object(chunked_logprob, name, lambda *_, **__: None))
        stack.enter_context(FakeTensorMode(allow_non_fake_inputs=True))
        yield stack.enter_context(Meter())
