"""What the fork server does once, so that no forked command has to."""

import gc
from importlib import import_module
from importlib.util import find_spec

from rredcot.cli.composed import compose_config
from tests import quick_hydra

gc.set_threshold(50_000)
quick_hydra.install()
compose_config([])

for name in "training.command_line", "cli.tasks.train", "cli.held_out", "cli.recording":
    import_module(f"rredcot.{name}")
import_module("wandb.sdk.launch")  # `wandb.init` spends seconds on it.

if find_spec("vllm"):
    import_module("vllm.v1.worker.cpu_worker")
    import_module("vllm.model_executor.models.transformers.base")
    # vLLM would import itself in a fresh interpreter for each architecture that is new to it.
    import_module("vllm.model_executor.models.registry")._run_in_subprocess = lambda call: call()

gc.freeze()  # A fork that collects garbage would otherwise copy every page of these.
