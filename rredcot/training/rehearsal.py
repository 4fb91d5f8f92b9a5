"""The worst step, tried once before anything long."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from rredcot.credit.scoring.probes import Context, Probe, Query
from rredcot.credit.scoring.scorer import Scorer
from rredcot.training.packing import TrainingSample
from rredcot.training.trainer import RREDCoTTrainer

log = logging.getLogger(__name__)


class Rehearsal(TrainerCallback):
    """`samples` are the fullest pass. `state` is the bytes that the optimiser is yet to take."""

    def __init__(self, trainer: RREDCoTTrainer, samples: list[TrainingSample], state: int) -> None:
        self.trainer, self.samples, self.state = trainer, samples, state

    def on_train_begin(
        self,
        args: TrainingArguments,
        state: TrainerState,
        control: TrainerControl,
        **kwargs: object,
    ) -> None:
        trainer, first = self.trainer, self.samples[0]
        log.info("Rehearsing a step with rollouts of %d tokens.", len(first.completion))
        size = 0 if state.global_step or trainer.is_deepspeed_enabled else self.state
        gpus = [args.device] if args.device.type == "cuda" else []
        with logging_peak_memory() if gpus else nullcontext(), torch.random.fork_rng(gpus):
            placeholder = torch.empty(size, dtype=torch.uint8, device=args.device)
            if trainer.method.estimates:
                context = Context(first.prompt, first.completion[:-2], entropy=True)
                query = Query(len(context.thinking_ids), Probe((0,), (0,)))
                scorer = Scorer(trainer.model, trainer.method.token_budget, trainer.ranks.any)
                scorer.score([context], lambda *_: [query])
            trainer.packed_update.dry_run(self.samples)
            del placeholder


@contextmanager
def logging_peak_memory() -> Iterator[None]:
    """torch still counts the pool of a sleeping vLLM, so the driver is asked what is held."""
    torch.cuda.empty_cache()
    torch.cuda.reset_peak_memory_stats()
    free, total = torch.cuda.mem_get_info()
    held, counted = total - free, torch.cuda.memory_allocated()
    yield
    peak = held + torch.cuda.max_memory_allocated() - counted
    log.info("It took %.1f GB at most.", peak / 2**30)
    torch.cuda.empty_cache()  # vLLM has an allocator of its own.
