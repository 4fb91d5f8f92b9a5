"""`python -m rredcot.run`, with stand-ins for the two things of TRL's that need a GPU.

So `python -m tests.async_on_cpu rollout=vllm_async …` trains asynchronously on a CPU.
"""

import multiprocessing
import os
import runpy
from itertools import pairwise
from types import SimpleNamespace

import torch
from torch.nn.functional import scaled_dot_product_attention
from trl.trainer import async_grpo_trainer

from rredcot.rollout import server


def flash_attn_varlen_func(q, k, v, cu_seqlens_q, cu_seqlens_k, softmax_scale, window_size, **_):
    """Attend within each sequence. Its last query lines up with its last key."""
    outputs = []
    for queries, keys in zip(pairwise(cu_seqlens_q), pairwise(cu_seqlens_k), strict=True):
        own = [q[slice(*queries)], k[slice(*keys)], v[slice(*keys)]]
        offset = len(own[1]) - len(own[0])
        mask = torch.ones(len(own[0]), len(own[1]), dtype=torch.bool).tril(offset)
        if window_size[0] >= 0:
            mask = mask.triu(offset - window_size[0])
        heads_first = [each.transpose(0, 1) for each in own]
        attended = scaled_dot_product_attention(
            *heads_first, attn_mask=mask, scale=softmax_scale, enable_gqa=True
        )
        outputs.append(attended.transpose(0, 1))
    return torch.cat(outputs)


STAND_INS = {
    "_flash_attn": lambda: SimpleNamespace(flash_attn_varlen_func=flash_attn_varlen_func),
    "get_peak_flops_per_device": lambda *_: None,
}

# Importing torch and TRL anew would take the rollout process 20 seconds.
FORKING = {"mp": SimpleNamespace(get_context=lambda _: multiprocessing.get_context("fork"))}

# A rank that the command starts imports this file under the second name.
if __name__ in ("__main__", "__mp_main__"):
    vars(async_grpo_trainer).update(STAND_INS | (FORKING if os.getenv("TEST_FORKS") else {}))
if __name__ == "__main__":
    if os.getenv("TEST_FORKS"):
        server._API_SERVER = "tests.vllm_server"  # It forks its engine and its worker.
    runpy.run_module(os.getenv("TEST_MODULE", "rredcot.run"), run_name="__main__")
