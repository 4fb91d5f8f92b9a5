"""The trainer that the command line runs, and its dry run."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

import torch
from accelerate.utils import is_peft_model
from torch import Tensor
from torch.nn import Module
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from rredcot.credit.scoring.probes import Context, Probe, Query
from rredcot.credit.scoring.scorer import Scorer
from rredcot.data.rows import Row
from rredcot.models.adapters import record_base_dtype
from rredcot.training import saving
from rredcot.training.batches import Batch
from rredcot.training.dataset import ROW_INDEX, OwnColumns, as_completion
from rredcot.training.engine import explaining_server_errors
from rredcot.training.packing import TrainingSample
from rredcot.training.rollouts import Example
from rredcot.training.trainer import RREDCoTTrainer

log = logging.getLogger(__name__)


class CommandLineTrainer(RREDCoTTrainer):
    """Trains on `as_dataset`, calls rewards as evaluation does, and saves only whole folders.

    All ranks must see the same `output_dir`. It removes no checkpoint: `discard_checkpoints` does.

    Attributes:
        rows: Those of the dataset. Set them before training.
        own_columns: Their further columns. Set it too.
        row_ids: The id of the row behind each of `credits`.
    """

    rows: Sequence[Row]
    own_columns: OwnColumns
    row_ids: Sequence[str] = ()
    _is_staging = False

    def _generate_and_score_completions(self, inputs: list[Example]) -> Batch:
        # The dataset has only the text of a solution that calls tools.
        whole = [{"solutions": list(self.rows[each[ROW_INDEX]].solutions)} for each in inputs]
        examples = [each | solutions for each, solutions in zip(inputs, whole, strict=True)]
        return super()._generate_and_score_completions(examples)

    def _generate(self, prompts: list) -> tuple:
        if not (self.use_vllm and self.vllm_mode == "server"):
            return super()._generate(prompts)
        with explaining_server_errors(self.args.vllm_server_base_url):
            return super()._generate(prompts)

    def _calculate_rewards(
        self, inputs: list[Example], prompts: list, completions: list, completion_ids_list: list
    ) -> Tensor:
        self.row_ids = [example["id"] for example in inputs]
        examples = [self.own_columns.added_to(example) for example in inputs]
        if not self.tools:  # TRL's own text may have lost the think tags.
            completions = [
                as_completion(self.chat.decode(ids), prompt)
                for ids, prompt in zip(completion_ids_list, prompts, strict=True)
            ]
        return super()._calculate_rewards(examples, prompts, completions, completion_ids_list)

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        super().save_model(output_dir, _internal_call)
        if output_dir and is_peft_model(self.model) and self.args.should_save:
            dtype = self.model.config.dtype
            record_base_dtype(Path(output_dir), str(dtype).removeprefix("torch."))

    def _save_checkpoint(self, model: Module, trial: object) -> None:
        saving.keep_base(self)
        name, save = f"checkpoint-{self.state.global_step}", super()._save_checkpoint
        self._is_staging = True
        try:
            saving.publish(self, name, lambda _: save(model, trial))
        finally:
            self._is_staging = False

    def _get_output_dir(self, trial: object) -> str:
        folder = super()._get_output_dir(trial)
        return str(Path(folder) / saving.STAGING) if self._is_staging else folder

    def _run_epoch(self, *args: object, **kwargs: object) -> None:
        # Resumed from its last checkpoint, transformers would take one step too many.
        if self.state.global_step < self.state.max_steps:
            super()._run_epoch(*args, **kwargs)

    def create_model_card(self, *args: object, **kwargs: object) -> None:
        """Write none: TRL's card would describe the run as plain GRPO."""


class DryRun(TrainerCallback):
    """Tries the fullest pass before training, so that a lack of memory shows at once.

    `samples` are that pass, and `state` is the bytes that the optimiser is yet to take.
    """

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
        log.info("Dry run of a step with rollouts of %d tokens.", len(first.completion))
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
