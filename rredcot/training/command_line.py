"""The trainers that the command line runs, and the dry run."""

import logging
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from statistics import fmean
from typing import Any
from unittest.mock import patch

import torch
from accelerate.utils import gather_object, is_peft_model
from torch import Tensor
from torch.nn import Module
from transformers import Trainer, TrainerCallback
from transformers.integrations.deepspeed import unset_hf_deepspeed_config

from rredcot.credit.scoring.probes import Context, Probe, Query
from rredcot.credit.scoring.scorer import Scorer
from rredcot.credit.trace import Trace
from rredcot.data.mixture import part_of
from rredcot.data.rows import Row
from rredcot.files import cache_folder
from rredcot.models.adapters import ADAPTER, record_base_dtype
from rredcot.models.attention import why_unpackable
from rredcot.models.chat import Chat
from rredcot.models.model import Model
from rredcot.training.asynchronous import AsyncRREDCoTTrainer
from rredcot.training.checkpoints import staging
from rredcot.training.dataset import ROW_INDEX, Example, as_completion, as_dataset
from rredcot.training.engine import explaining_server_errors
from rredcot.training.groups import Sample
from rredcot.training.plan import Workload, worst_pass
from rredcot.training.trainer import RREDCoTTrainer
from rredcot.training.update import Batch

log = logging.getLogger(__name__)

# What a reward gets from the trainer, whatever the source's columns are called.
_TRAINERS_ARGUMENTS = {
    "prompts",
    "completions",
    "completion_ids",
    "thinking_open",
    "whole_reply",
    "answer_logps",
    "trainer_state",
    "log_metric",
    "log_extra",
}


class OnCommandLine(Trainer):
    """Makes either trainer take `Row`s, and save only whole folders. It comes first as a base.

    All ranks must see the same `output_dir`. It removes no checkpoint: `discard_checkpoints` does.

    Args:
        base: The model to load and train.
        rows: What to train on.
        chat: What makes their prompts.
        passes_columns: Whether rewards get the rows' further columns, as a user's own do.
        parts: The names of a mixture's parts, each of which gets metrics of its own.
        is_right: Gives the verdict on a row's rollout. Where it gives None, the trainer's stands.
        **options: The trainer's other arguments.
    """

    def __init__(
        self,
        base: Model,
        rows: Sequence[Row],
        chat: Chat,
        passes_columns: bool,
        parts: Sequence[str] = (),
        is_right: Callable[[Row, Trace], bool | None] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            base.load(place=False),
            train_dataset=as_dataset(rows, chat),
            processing_class=chat.tokenizer,
            peft_config=base.lora.peft_config(**base.pinned()),
            cues=chat.cues,
            solution_column="solutions",
            keep_dtype=True,  # model.dtype has chosen it.
            **options,
        )
        self.base, self.rows, self._parts, self._is_right = base, rows, parts, is_right
        columns = {name for row in rows for name in row.extra} if passes_columns else set()
        self._columns = sorted(columns - _TRAINERS_ARGUMENTS)
        for name in columns & _TRAINERS_ARGUMENTS:
            log.warning("A reward's `%s` is the trainer's. To read that column, rename it.", name)

    @property
    def row_ids(self) -> list[str]:
        """The id of the row behind each of `credits`."""
        return [sample.example["id"] for sample in self.samples]

    def _judged(self, samples: list[Sample]) -> list[Sample]:
        return list(map(self._with_verdict, samples))

    def _with_verdict(self, sample: Sample) -> Sample:
        row, trace = self.rows[sample.example[ROW_INDEX]], sample.trace
        correct = self._is_right(row, trace) if self._is_right else None
        if correct is None:
            return sample
        trace = replace(trace, rollout=replace(trace.rollout, correct=correct))
        is_right = correct if self.sampler.pass_reward is None else sample.is_right
        return replace(sample, trace=trace, is_right=is_right)

    def _record_generated(self, samples: list[Sample], trained_tokens: int) -> None:
        super()._record_generated(samples, trained_tokens)
        if self._parts:
            self._record_parts(samples)

    def _record_parts(self, samples: list[Sample]) -> None:
        """Log each part's share of the rollouts of all ranks, and their mean reward and length."""
        own = []
        for sample in samples:
            rollout = sample.trace.rollout
            reward = rollout.reward if sample.is_reported else None
            own.append((part_of(sample.example["id"]), reward, len(rollout.completion_ids)))
        found = gather_object(own)
        for name in self._parts:  # The log takes the mean of what is recorded under a name.
            self._record({f"parts/{name}/share": fmean(part == name for part, _, _ in found)})
        for part, reward, length in found:
            self._record({f"parts/{part}/length": length})
            if reward is not None:
                self._record({f"parts/{part}/reward": reward})

    def _run_epoch(self, *args: object, **kwargs: object) -> None:
        # Resumed from its last checkpoint, transformers would take one step too many.
        if self.state.global_step < self.state.max_steps:
            super()._run_epoch(*args, **kwargs)

    def create_model_card(self, **kwargs: object) -> None:
        """Write none: TRL's card would describe the run as plain GRPO."""

    def save_model(self, output_dir: str, _internal_call: bool = False) -> None:
        super().save_model(output_dir, _internal_call)
        if is_peft_model(self.model) and self.args.should_save:
            record_base_dtype(Path(output_dir), str(self.model.config.dtype).removeprefix("torch."))

    def _save_checkpoint(self, model: Module, trial: object) -> None:
        self._keep_base()
        with (
            staging(self, f"checkpoint-{self.state.global_step}") as folder,
            patch.object(self, "_get_output_dir", return_value=str(folder.parent)),
        ):
            super()._save_checkpoint(model, trial)

    def save_final(self) -> None:
        """Write `final/`, a whole model. A LoRA adapter is merged in, and kept in `adapter/`."""
        self._keep_base()
        is_main, final = self.accelerator.is_main_process, Path(self.args.output_dir, "final")
        with staging(self, final.name) as folder:
            self.save_model(str(folder / ADAPTER if self.base.lora.rank else folder))
            if self.base.lora.rank:
                # Under ZeRO-3, loading the base anew would wait for the other ranks to shard it.
                unset_hf_deepspeed_config()
                if is_main:
                    self.base.save_merged(folder / ADAPTER, folder)
                    self.processing_class.save_pretrained(folder)
            # An extended run keeps its finished model, with whatever the user has put beside it.
            if is_main and final.exists():
                names = (final.with_name(f"earlier-final-{number}") for number in count(1))
                kept = final.rename(next(name for name in names if not name.exists()))
                log.info("The earlier final/ is kept as %s.", kept)

    def _keep_base(self) -> None:
        """Have adapters name their base by a lasting path. One in the cache is copied to base/."""
        if not is_peft_model(self.model):
            return
        config = self.model.active_peft_config
        base = Path(config.base_model_name_or_path).resolve()
        if base.is_relative_to((cache_folder() / "models").resolve()):
            with staging(self, "base") as folder:
                if self.accelerator.is_main_process:
                    shutil.copytree(base, folder)
            base = Path(self.args.output_dir, "base").resolve()
        if base.is_dir():  # Else it is a Hub id.
            config.base_model_name_or_path = str(base)


class CommandLineTrainer(OnCommandLine, RREDCoTTrainer):
    """The synchronous one. It calls rewards as evaluation does."""

    def _sample_and_reward(
        self, inputs: list[Example], prefixes: Sequence[Sequence[int]] = ()
    ) -> tuple[Batch, list[Sample]]:
        # The dataset has only the text of a solution that calls tools.
        examples = [e | {"solutions": list(self.rows[e[ROW_INDEX]].solutions)} for e in inputs]
        return super()._sample_and_reward(examples, prefixes)

    def _generate(self, prompts: list) -> tuple:
        if not (self.use_vllm and self.vllm_mode == "server"):
            return super()._generate(prompts)
        with explaining_server_errors(self.args.vllm_server_base_url):
            return super()._generate(prompts)

    def _calculate_rewards(
        self, inputs: list[Example], prompts: list, completions: list, completion_ids_list: list
    ) -> Tensor:
        examples = []
        for example in map(dict, inputs):
            extra = self.rows[example.pop(ROW_INDEX)].extra
            examples.append({name: extra.get(name) for name in self._columns} | example)
        if not self.tools:  # TRL's own text may have lost the think tags.
            texts = map(self.chat.decode, completion_ids_list)
            completions = list(map(as_completion, texts, prompts))
        return super()._calculate_rewards(examples, prompts, completions, completion_ids_list)


class AsyncCommandLineTrainer(OnCommandLine, AsyncRREDCoTTrainer):
    def train(self, **options: Any) -> Any:
        rows, names = self.rows, self._columns

        def complete(example: Example) -> Example:  # It goes to another process, without `self`.
            row = rows[example[ROW_INDEX]]
            extra = {name: row.extra.get(name) for name in names}
            return extra | example | {"solutions": list(row.solutions)}

        self.task = replace(self.task, complete=complete)
        return super().train(**options)


@dataclass
class DryRun(TrainerCallback):
    """Tries the fullest pass of `work` before training, so that a lack of memory shows at once."""

    trainer: RREDCoTTrainer
    work: Workload
    optimiser_bytes: int

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        trainer = self.trainer
        samples, _ = worst_pass(self.work, packs=not why_unpackable(trainer.model))
        first = samples[0]
        log.info("Dry run of a step with rollouts of %d tokens.", len(first.completion))
        # The optimiser takes its memory only at the first step, so something must stand for it.
        size = 0 if state.global_step or trainer.is_deepspeed_enabled else self.optimiser_bytes
        placeholder = torch.empty(size, dtype=torch.uint8, device=args.device)
        with torch.random.fork_rng([args.device] if args.device.type == "cuda" else []):
            if trainer.method.estimates:
                context = Context(first.prompt, first.completion[:-2], entropy=True)
                query = Query(len(context.thinking_ids), Probe((0,), (0,)))
                scorer = Scorer(trainer.model, trainer.method.token_budget, trainer.ranks.any)
                scorer.score([context], lambda *_: [query])
            trainer.packed_update.dry_run(samples)
        del placeholder
        torch.cuda.empty_cache()  # vLLM has an allocator of its own.
