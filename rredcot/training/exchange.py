"""Sending each rank its own list, where a gather would send every list to all."""

import pickle
from collections.abc import Sequence
from typing import TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")


def exchange(outgoing: Sequence[list[T]], device: torch.device) -> list[T]:
    """Send `outgoing[r]` to rank r, and return what this rank is sent. All ranks call this."""
    messages = [pickle.dumps(items) for items in outgoing]
    sent_sizes = [len(message) for message in messages]
    sizes = torch.empty(len(messages), dtype=torch.long, device=device)
    dist.all_to_all_single(sizes, torch.tensor(sent_sizes, device=device))
    received_sizes = sizes.tolist()
    sent = torch.frombuffer(bytearray(b"".join(messages)), dtype=torch.uint8).to(device)
    received = torch.empty(sum(received_sizes), dtype=torch.uint8, device=device)
    dist.all_to_all_single(received, sent, received_sizes, sent_sizes)
    parts = received.cpu().split(received_sizes)
    return [item for part in parts for item in pickle.loads(part.numpy().tobytes())]
