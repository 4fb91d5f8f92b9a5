"""The command line, with the three changes that let Accelerate's FSDP2 run on CPU ranks."""

import inspect
import textwrap

import torch
from accelerate import state

from rredcot.run import main

source = textwrap.dedent(inspect.getsource(state.AcceleratorState.__init__))
changed = source.replace(
    "DistributedType.MULTI_GPU,", "DistributedType.MULTI_GPU, DistributedType.MULTI_CPU,"
)
assert changed != source
exec(changed, vars(state), found := {})
state.AcceleratorState.__init__ = found["__init__"]
torch.cuda.current_device = lambda: "cpu"
barrier = torch.distributed.barrier
torch.distributed.barrier = lambda *args, device_ids=None, **kwargs: barrier(*args, **kwargs)

main()
