"""From a step's rollouts to its gradient, by TRL's own loss.

That loss is a sum over rollouts. So the step's rollouts can be dealt out anew, by tokens and over
all ranks, and each pass can ask it for the part that is theirs.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from accelerate.utils import gather_object
from torch import Tensor

from rredcot.internals import grpo
from rredcot.internals.grpo import Batch, Outputs
from rredcot.internals.head import frozen_head_on_cpu
from rredcot.models.attention import has_learnt_prompt, obstacle
from rredcot.training import batches
from rredcot.training.head import FrozenHead
from rredcot.training.mismatch import Mismatch
from rredcot.training.packing import IDLE, Pack, Sample, plan, tokens
from rredcot.training.supervision import Reference, Supervision

# The log-probabilities and entropies of some rows, by micro-batch and row.
Found = dict[int, dict[int, tuple[Tensor, Tensor]]]


class Update:
    """A pass holds at most `budget` tokens, but always one whole rollout."""

    def __init__(self, trainer: Any, budget: int, supervision: Supervision, own_loss: bool) -> None:
        self.trainer, self.budget, self.supervision = trainer, budget, supervision
        self.padded_because = "a subclass changes the loss" if own_loss else _needs_padding(trainer)
        self._mismatch = Mismatch(trainer.args)
        self._waiting: list[Batch] = []
        self._began = 0.0

    def step(self, model: Any, rows: Any) -> Tensor:
        """Collect one of TRL's micro-batches. With the last of a step, pass them all backward."""
        trainer, accelerator = self.trainer, self.trainer.accelerator
        self._began = self._began if self._waiting else time.perf_counter()
        model.train()
        self._waiting.append(batches.trimmed(grpo.next_batch(trainer, rows)))
        loss = torch.zeros((), device=trainer.args.device)
        if not accelerator.sync_gradients:
            return loss
        window, self._waiting = _of_all_ranks(self._waiting, accelerator), []
        rollouts = [sample for each in enumerate(window) for sample in self._teaching(*each)]
        references = self.supervision.samples(window, trainer.state.global_step)
        stock = max(b["prompt_ids"].numel() + b["completion_ids"].numel() for b in window)
        passes = plan(rollouts + references, self._room(stock), accelerator.num_processes)

        mine, seen = passes[accelerator.process_index], list[tuple[Any, Tensor, Tensor]]()
        for i, samples in enumerate(mine, start=1):
            pack = Pack(samples, loss.device)
            with self._syncing(model, last=i == len(mine)), pack.attention(trainer.model):
                loss += grpo.backward(
                    trainer, model, partial(self._part, model, pack, window, seen)
                )

        if accelerator.num_processes > 1:  # Only now: a copy to the CPU makes it wait for the GPU.
            seen = gather_object([(key, *map(_on_cpu, values)) for key, *values in seen])
        self._log(window, seen)
        count = sum(len(batch["advantages"]) for batch in window)
        passed = sum(tokens(samples) for each in passes for samples in each)
        seconds = time.perf_counter() - self._began
        metrics = {"skipped_rows": 1 - len(rollouts) / count, "update/tokens": passed}
        grpo.note(trainer, metrics | {"step_time": seconds})
        return loss

    def rehearse(self, samples: Sequence[Sample]) -> None:
        """Take the memory that a pass over `samples` takes after another, and change nothing."""
        trainer, model = self.trainer, self.trainer.model_wrapped
        trainer.current_gradient_accumulation_steps = 1

        def nothing(pack: Pack) -> Tensor:
            return torch.stack([logps.sum() for logps, _ in self._forward(model, pack)]).sum() * 0

        for pack in (Pack(each, trainer.args.device) for each in ([IDLE], samples)):
            with self._syncing(model, last=False), pack.attention(trainer.model):
                grpo.backward(trainer, model, partial(nothing, pack))
        model.zero_grad()

    def padded_loss(self, model: Any, batch: Batch) -> Tensor:
        """The loss of one micro-batch as TRL passes it, for evaluation and `padded_because`."""
        trainer, batch = self.trainer, batches.trimmed(batch)
        outputs = grpo.forward(trainer, model, batch, aux_loss=trainer.aux_loss_enabled)
        if trainer.use_vllm:
            grpo.note(trainer, self._mismatch.of(batch, outputs.logps, trainer.accelerator.reduce))
        loss = self._policy_loss(model, batch, outputs, alone=False, logs=True)
        if not (weight := self.supervision.weight_at(trainer.state.global_step)):
            return loss
        references = self.supervision.as_batch(batch)
        logps = grpo.forward(trainer, model, references).logps
        supervised = self.supervision.loss(logps, references["completion_mask"]).mean()
        grpo.note(trainer, {"supervised_loss": supervised.item(), "supervised_weight": weight})
        steps = trainer.current_gradient_accumulation_steps if trainer.model.training else 1
        return loss + weight * supervised / steps

    def frozen_logps(
        self,
        stock: Callable[..., Any],
        model: Any,
        ids: Tensor,
        mask: Tensor,
        *args: Any,
        **kw: Any,
    ) -> tuple[Any, ...]:
        """TRL's passes for the old and the reference policy, packed like the update's."""
        if self.padded_because or torch.is_grad_enabled() or kw.get("compute_entropy"):
            return stock(model, ids, mask, *args, **kw)
        trainer, cut = self.trainer, -(args[0] if args else kw["logits_to_keep"])
        batch = {"prompt_ids": ids[:, :cut], "prompt_mask": mask[:, :cut]}
        batch |= {"completion_ids": ids[:, cut:], "completion_mask": mask[:, cut:]}
        samples = list(batches.samples(batch | {"sampling_mask": kw.get("sampling_mask")}, None))
        [passes] = plan(samples, self._room((kw.get("batch_size") or len(ids)) * ids.shape[1]))
        if trainer.sharded:
            passes += [[IDLE]] * (max(gather_object([len(passes)])) - len(passes))
        logps = torch.zeros(ids[:, cut:].shape, device=ids.device)
        for pack in (Pack(each, ids.device) for each in passes):
            with pack.attention(trainer.accelerator.unwrap_model(model)):
                found = self._forward(model, pack)
            for sample, (values, _) in zip(pack.samples, found, strict=True):
                if sample is not IDLE:
                    logps[sample.key[1], : len(values)] = values
        return logps, None, None

    def _teaching(self, index: int, batch: Batch) -> list[Sample]:
        """Without a KL or entropy term, a rollout with no advantage has no part in the gradient."""
        weights = batches.loss_mask(batch)
        if not (self.trainer.beta or grpo.has_entropy_bonus(self.trainer)):
            weights = weights * batches.token_advantages(batch)
        teaches = weights.ne(0).any(dim=1).tolist()
        return [sample for sample in batches.samples(batch, index) if teaches[sample.key[1]]]

    def _room(self, stock: int) -> int:
        """Never more than TRL's own pass would hold. A model that cannot pack takes one rollout."""
        return 0 if obstacle(self.trainer.model) else min(self.budget, stock)

    def _forward(self, model: Any, pack: Pack) -> list[tuple[Tensor, Tensor]]:
        bonus = grpo.has_entropy_bonus(self.trainer)
        head = nullcontext() if bonus else frozen_head_on_cpu(FrozenHead.apply)
        with self.trainer.accelerator.autocast(), head:
            return pack.forward(model)

    def _part(self, model: Any, pack: Pack, window: Sequence[Batch], seen: list[Any]) -> Tensor:
        """Return the part of the step's loss that is this pack's, and add its outputs to `seen`."""
        found: Found = defaultdict(dict)
        parts = []
        for sample, (logps, entropies) in zip(
            pack.samples, self._forward(model, pack), strict=True
        ):
            if sample is IDLE:  # Every weight gets a gradient of 0, and Adam steps as it would.
                return logps.sum() * 0
            if isinstance(sample.key, Reference):
                share = sample.key.share / self.trainer.current_gradient_accumulation_steps
                supervised = share * self.supervision.loss(logps, torch.ones_like(logps))
                parts.append(
                    self.supervision.weight_at(self.trainer.state.global_step) * supervised
                )
                seen.append((sample.key, supervised.detach(), None))
            else:
                found[sample.key[0]][sample.key[1]] = logps, entropies
                seen.append((sample.key, logps.detach(), entropies.detach()))
        for index, rows in found.items():
            batch = batches.silenced(window[index], but=list(rows))
            parts.append(
                self._policy_loss(model, batch, _placed(rows, batch), alone=True, logs=False)
            )
        return torch.stack(parts).sum()

    def _policy_loss(self, model: Any, batch: Batch, outputs: Outputs, **how: bool) -> Tensor:
        level = self.trainer.importance_sampling_level
        if level == "sequence" and batch["advantages"].ndim > 1:
            level, batch = "token", _with_sequence_ratio(batch, outputs.logps.detach())
        return grpo.loss(self.trainer, model, batch, outputs, level=level, **how)

    @contextmanager
    def _syncing(self, model: Any, last: bool) -> Iterator[None]:
        """Only the last pass ends the step. Shards are reduced at once, or they stay whole."""
        trainer, accelerator = self.trainer, self.trainer.accelerator
        waits = not (last or trainer.sharded or trainer.is_deepspeed_enabled)
        accelerator.sync_gradients = last
        with accelerator.no_sync(model) if waits else nullcontext():
            yield

    def _log(self, window: Sequence[Batch], seen: Sequence[tuple[Any, Tensor, Tensor]]) -> None:
        """Have TRL log its statistics once, for the rollouts that any rank has passed."""
        trainer, device = self.trainer, self.trainer.args.device
        found: Found = defaultdict(dict)
        supervised = 0.0
        for key, values, entropies in seen:
            if isinstance(key, Reference):
                supervised += values.item() / trainer.accelerator.num_processes
            else:
                found[key[0]][key[1]] = values.to(device), entropies.to(device)
        if weight := self.supervision.weight_at(trainer.state.global_step):
            grpo.note(trainer, {"supervised_loss": supervised, "supervised_weight": weight})
        if not found:
            return
        parts = []
        for index, rows in found.items():
            logps, entropies, _ = _placed(rows, window[index])
            parts.append((window[index] | {"logps": logps, "entropies": entropies}, list(rows)))
        batch = batches.joined(parts)
        outputs = Outputs(batch.pop("logps"), batch.pop("entropies"))
        if trainer.use_vllm:
            grpo.note(trainer, self._mismatch.of(batch, outputs.logps, lambda sums: sums))
        self._policy_loss(trainer.model, batch, outputs, alone=True, logs=True)


def _needs_padding(trainer: Any) -> str | None:
    """Return why TRL's micro-batches must be passed as they are, if there is a reason."""
    reasons = {
        "its processor may pass images": grpo.reads_images(trainer),
        "the model has a learnt prompt": has_learnt_prompt(trainer.model),
        "the router's auxiliary loss is no sum over rollouts": trainer.aux_loss_enabled,
        "top_entropy_quantile ranks a micro-batch's tokens": trainer.top_entropy_quantile < 1,
        "its optimiser steps in each backward pass": "lomo" in trainer.args.optim,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _of_all_ranks(mine: list[Batch], accelerator: Any) -> list[Batch]:
    if accelerator.num_processes == 1:
        return mine
    everyones = gather_object([batches.moved(batch, "cpu") for batch in mine])
    return [batches.moved(batch, accelerator.device) for batch in everyones]


def _on_cpu(values: Tensor | None) -> Tensor | None:
    return None if values is None else values.cpu()


def _placed(rows: dict[int, tuple[Tensor, Tensor]], batch: Batch) -> Outputs:
    like = batch["completion_ids"]
    logps, entropies = ({row: pair[i] for row, pair in rows.items()} for i in (0, 1))
    return Outputs(batches.placed(logps, like), batches.placed(entropies, like))


def _with_sequence_ratio(batch: Batch, logps: Tensor) -> Batch:
    """Make each token's ratio that of its sequence in value, and its own in gradient.

    This is GSPO's token form. TRL's sequence ratio has one gradient for all of a row's tokens,
    so their advantages would act only through their sum. On-policy, both ratios are 1 already.
    """
    if (old := batch.get("old_per_token_logps")) is None:
        return batch
    mask = batches.loss_mask(batch)
    log_ratio = ((logps - old) * mask).sum(-1) / mask.sum(-1).clamp(min=1)
    changes = {"old_per_token_logps": (shifted := logps - log_ratio.unsqueeze(-1))}
    if "sampling_per_token_logps" in batch:  # vLLM's correction uses its distance from `old`.
        changes["sampling_per_token_logps"] = batch["sampling_per_token_logps"] + shifted - old
    return batch | changes
