"""A training batch under `sampler=dynamic` or `prefix`: generate groups, choose, and hand over.

TRL samples and rewards each call's groups, without the passes that only the loss needs. All ranks
then see all groups, and make the same choice. The chosen rollouts are dealt out evenly and replayed
through TRL, so that its padding, passes, advantages and normalisers are of those alone.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from hashlib import sha256
from itertools import count, islice
from random import Random
from statistics import fmean
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from trl import GRPOTrainer
from trl.trainer.utils import nanstd

from rredcot.credit.rollout import Rollout
from rredcot.credit.sigma import Credit
from rredcot.models.model import context_of
from rredcot.training.dataset import Example
from rredcot.training.groups import Sample, accuracy, is_mixed
from rredcot.training.prefix import allows_prefix, prefix_ids, usual_opening
from rredcot.training.sampler import Sampler, SamplerState
from rredcot.training.update import Batch

# How TRL's metrics of several calls are joined. The others are means, weighted by the calls' sizes.
_JOINED: dict[str, Callable] = {
    "completions/min_length": min,
    "completions/min_terminated_length": min,
    "completions/max_length": max,
    "completions/max_terminated_length": max,
    "tools/timeouts": sum,
    "tools/failed_resets": sum,
}


class _Start(NamedTuple):
    """Where a group's rollouts begin.

    Attributes:
        prefix: The given tokens.
        share: Of its solution, which the group was meant to get. None if it was to go without.
        is_reported: Whether it is one of a random sample of groups, all without a prefix.
    """

    prefix: Sequence[int] = ()
    share: float | None = None
    is_reported: bool = True


class _Rollout(NamedTuple):
    """A sample, with what else TRL made of it: it is needed again for the replay."""

    sample: Sample
    by_function: list[float]
    logprobs: list | None
    candidates: list | None


class _Group(NamedTuple):
    rollouts: list[_Rollout]
    start: _Start

    @property
    def samples(self) -> list[Sample]:
        return [rollout.sample for rollout in self.rollouts]


@dataclass
class Drawing:
    """Draws a trainer's batches as its `sampler` says. All ranks make each call together."""

    trainer: GRPOTrainer
    sampler: Sampler
    state: SamplerState = field(default_factory=SamplerState)
    # The iterator over the dataset, by its position.
    _rows: dict[int, Iterator[Example]] = field(default_factory=dict)

    def next_batch(
        self, inputs: list[Example], trls_hook: Callable[[list[Example]], Batch]
    ) -> tuple[Batch, list[Sample], list[Sample]]:
        """Return TRL's batch for this rank, its samples, and this rank's share of the discarded.

        `dynamic` takes no notice of `inputs` but their number: it reads the dataset by itself.
        """
        trainer, size = self.trainer, self.trainer.num_generations
        offered = trainer.ranks.gather(inputs)[::size]
        wanted, cap = len(offered), len(offered) * self.sampler.oversampling
        state = replace(self.state)  # If a reward fails, the checkpoint has none of this step.
        groups: list[_Group] = []
        calls: list[tuple[int, dict]] = []
        missing = wanted
        while missing > 0 and len(groups) < cap:
            rows = offered
            if self.sampler.dynamic:
                number = self._call_size(state.groups_for(missing), wanted)
                rows = self._take(state.position, min(number, cap - len(groups)))
            fresh, metrics = self._generate(rows, state.position)
            mixed = sum(self._is_mixed(group.samples) for group in fresh)
            state.count(len(fresh), mixed)
            groups += fresh
            calls.append((len(fresh), metrics))
            missing -= mixed

        self._record(groups, calls, wanted, missing)
        self.state = self._adapted(state, groups) if self.sampler.prefix else state
        if self.sampler.dynamic:  # Which mixed groups are surplus goes by their order alone.
            groups.sort(key=lambda group: not self._is_mixed(group.samples))
        chosen = [rollout for group in groups[:wanted] for rollout in group.rollouts]
        discarded = [sample for group in groups[wanted:] for sample in group.samples]
        return *self._replay(chosen, trls_hook), trainer._own_rows(discarded)

    def without_selection_bias(self, credits: list[Credit], samples: list[Sample]) -> list[Credit]:
        """Leave only R − m to a rollout whose own reward decided whether its group was kept.

        A baseline adds no bias because E[V·∇log p] = 0 over all outcomes. Where the siblings tie,
        only the outcomes that break the tie are kept, and V − m would bias those. R − m is 0 in
        the others, so dropping them changes nothing. Where the siblings differ, all are kept.
        """
        if not (self.sampler.dynamic and self.trainer.method.causal):
            return credits
        everyone, size = self.trainer.ranks.gather(samples), self.trainer.num_generations
        results = []
        for row, credit in zip(self.trainer._own_rows(range(len(everyone))), credits, strict=True):
            first = row - row % size
            siblings = everyone[first:row] + everyone[row + 1 : first + size]
            if credit.fallback or self._is_mixed(siblings):
                results.append(credit)
            else:
                uniform = np.full_like(credit.token_advantages, credit.advantage)
                credit = replace(credit, sigma=credit.share, token_advantages=uniform)
                results.append(replace(credit, fallback="tied_siblings"))
        return results

    def _is_mixed(self, samples: Sequence[Sample]) -> bool:
        return is_mixed(samples, self.sampler.by_verdict)

    # Generating.

    def _call_size(self, groups: int, batch: int) -> int:
        """Round up to a number of groups whose rollouts the ranks can share equally."""
        trainer, ranks = self.trainer, self.trainer.accelerator.num_processes
        if not (trainer.use_vllm or trainer.args.device.type == "cpu"):
            groups = min(groups, batch)  # transformers holds the caches of a whole call at once.
        unit = ranks // math.gcd(ranks, trainer.num_generations)
        return unit * math.ceil(groups / unit)

    def _take(self, position: int, number: int) -> list[Example]:
        """Return rows from `position` on, of endless passes over the dataset."""
        dataset, args = self.trainer.train_dataset, self.trainer.args
        passes = (
            dataset.shuffle(seed=args.seed + epoch) if args.shuffle_dataset else dataset
            for epoch in count()
        )
        from_the_start = (row for each in passes for row in each)
        rows = self._rows.get(position) or islice(from_the_start, position, None)
        self._rows = {position + number: rows}
        return list(islice(rows, number))

    def _generate(self, rows: list[Example], position: int) -> tuple[list[_Group], dict]:
        """Return a group for each row, and the metrics that TRL has recorded of them."""
        trainer, size = self.trainer, self.trainer.num_generations
        starts = self._starts(rows, position) if self.sampler.prefix else [_Start()] * len(rows)
        mine = trainer._own_rows([group for group in range(len(rows)) for _ in range(size)])
        metrics: dict[str, list] = defaultdict(list)
        with (
            patch.dict(trainer._metrics, train=metrics),
            patch.object(trainer, "_get_per_token_logps_and_entropies", return_value=[None] * 3),
        ):
            _, samples = trainer._sample_and_reward(
                [rows[group] for group in mine], [starts[group].prefix for group in mine]
            )

        results = trainer._generation.results
        by_function = trainer._own_rows(results["_calculate_rewards"].tolist())
        logprobs, candidates = (each or [None] * len(mine) for each in results["_generate"][4:6])
        for row, (sample, group) in enumerate(zip(samples, mine, strict=True)):
            rollout = replace(sample.trace.rollout, group=position + group)  # TRL counts by call.
            trace = replace(sample.trace, rollout=rollout)
            samples[row] = replace(sample, trace=trace, is_reported=starts[group].is_reported)
        rollouts = list(map(_Rollout, samples, by_function, logprobs, candidates))
        rollouts = trainer.ranks.gather(rollouts)
        groups = [_Group(rollouts[i * size :][:size], start) for i, start in enumerate(starts)]
        return groups, metrics

    def _replay(self, chosen: list[_Rollout], trls_hook: Callable) -> tuple[Batch, list[Sample]]:
        """Have TRL make its batch of this rank's part of `chosen`, as if it had just sampled it."""
        trainer = self.trainer
        samples, _, logprobs, candidates = zip(*trainer._own_rows(chosen), strict=True)
        traces = [sample.trace for sample in samples]
        has_masks = trainer.ranks.any(not all(trace.loss_mask.all() for trace in traces))
        generated: tuple = (
            [trace.rollout.prompt_ids for trace in traces],
            [trace.rollout.completion_ids for trace in traces],
            [trace.loss_mask.astype(int).tolist() for trace in traces] if has_masks else None,
            [""] * len(traces),  # The completions as text, which only rewards and logs read.
            logprobs if logprobs[0] else None,
            candidates if candidates[0] else None,
            {},
            None,
            [],
        )
        rewards = torch.tensor([each.by_function for each in chosen], device=trainer.args.device)
        with patch.multiple(
            trainer,
            _generate=lambda *_: generated,
            _calculate_rewards=lambda *_: rewards,
            # The episodes are over, and they have been logged.
            environment_factories=None,
            environments=None,
            _metrics=deepcopy(trainer._metrics),
            _logs=deepcopy(trainer._logs),
        ):
            batch = trls_hook([{"prompt": ""}] * len(samples))
        batch["advantages"][[not sample.advantage for sample in samples]] = 0  # Ties stay exact.
        advantages = zip(samples, batch["advantages"].tolist(), strict=True)
        return batch, [replace(sample, advantage=advantage) for sample, advantage in advantages]

    # Prefixes.

    def _starts(self, rows: list[Example], position: int) -> list[_Start]:
        """Choose each group's prefix. One rank does, since a comparison of answers may time out."""
        trainer, state = self.trainer, self.state
        if trainer.ranks.index:
            return trainer.ranks.gather([])
        references = [Rollout((), (), **trainer.references.read(row)) for row in rows]
        shares = [self._share_for(each) for each in references]
        if not any(shares):
            return trainer.ranks.gather([_Start(share=share) for share in shares])

        rng = Random(f"{trainer.args.seed} {position}")
        number = int(self.sampler.unaided_share * len(rows) + rng.random())
        unaided, starts = rng.sample(range(len(rows)), number), []
        for index, (row, each, share) in enumerate(zip(rows, references, shares, strict=True)):
            if index in unaided or share is None:
                starts.append(_Start(is_reported=index in unaided))
            else:
                ids = prefix_ids(each, share, state.opening, self._room(row), trainer.chat, rng)
                starts.append(_Start(ids, share, is_reported=False))
        return trainer.ranks.gather(starts)

    def _share_for(self, references: Rollout) -> float | None:
        """Return None for a row that allows no prefix, so that it does not lengthen the others'."""
        if not allows_prefix(references, self.trainer.chat.tags):
            return None
        return min(max(self.state.share + self.state.offsets.get(_key(references), 0), 0), 1)

    def _room(self, row: Example) -> float:
        """Return the longest prefix: half the length limit, and what the model's context allows.

        TRL samples up to the whole limit after a prefix, and only then is the rollout cut.
        """
        chat, limit, prompt = self.trainer.chat, self.trainer.max_completion_length, row["prompt"]
        prompt_ids = chat.encode(prompt if isinstance(prompt, str) else chat.render(prompt))
        free = context_of(self.trainer.model) - len(prompt_ids)
        return min(limit / 2, free - limit) if limit else free / 2

    def _adapted(self, state: SamplerState, groups: list[_Group]) -> SamplerState:
        """Move the share for new problems, and each problem's own, towards the target accuracy."""
        outcomes = [
            (group.samples[0].trace.rollout, group.start.share, accuracy(group.samples))
            for group in groups
            if group.start.share is not None and not math.isnan(accuracy(group.samples))
        ]
        for rollout, share, right in outcomes:
            state.offsets[_key(rollout)] = self.sampler.next_share(share, [right]) - state.share
        state.share = self.sampler.next_share(state.share, [right for *_, right in outcomes])
        unaided = [s.trace for group in groups if not group.start.prefix for s in group.samples]
        if unaided:
            state.opening = usual_opening(unaided, self.trainer.chat.tags)
        return state

    # Metrics.

    def _record(self, groups: list[_Group], calls: list[tuple], wanted: int, missing: int) -> None:
        """Log the step as one call. Rewards are those of the reported groups, kept or not."""
        trainer, metrics = self.trainer, {}
        for name in dict.fromkeys(name for _, logged in calls for name in logged):
            found = [(value, size) for size, logged in calls for value in logged.get(name, ())]
            values, sizes = zip(*found, strict=True)
            metrics[name] = _JOINED[name](values) if name in _JOINED else fmean(values, sizes)
        del metrics["num_tokens"]  # A running total.
        trainer._metrics["train"]["num_tokens"] = [trainer.state.num_input_tokens_seen]

        reported = [each for group in groups for each in group.rollouts if each.sample.is_reported]
        totals = [each.sample.trace.rollout.reward for each in reported]
        metrics["reward"], metrics["reward_std"] = _mean_and_std(totals)
        for column, name in enumerate(trainer.reward_func_names):
            rewards = _mean_and_std([each.by_function[column] for each in reported])
            metrics[f"rewards/{name}/mean"], metrics[f"rewards/{name}/std"] = rewards

        if self.sampler.prefix:
            aided = [sample for group in groups if group.start.prefix for sample in group.samples]
            metrics["prefix/share"] = self.state.share
            metrics["prefix/tokens"] = fmean(len(group.start.prefix) for group in groups)
            metrics["prefix/accuracy"] = accuracy(aided)
            if aided and "accuracy" in metrics:  # The reward has logged that of all rollouts.
                metrics["accuracy"] = accuracy([each.sample for each in reported])
        if self.sampler.dynamic:
            metrics["sampler/oversampling"] = len(groups) / wanted
            metrics["sampler/calls"] = len(calls)
            metrics["sampler/at_cap"] = float(missing > 0)
            metrics["sampler/surplus"] = max(-missing, 0)
        trainer._record({name: value for name, value in metrics.items() if not math.isnan(value)})


def _key(references: Rollout) -> str:
    return sha256(references.problem.encode(errors="replace")).hexdigest()[:16]


def _mean_and_std(rewards: Sequence[float | None]) -> tuple[float, float]:
    values = torch.from_numpy(np.array(rewards, dtype=float))  # None becomes NaN.
    return values.nanmean().item(), nanstd(values).item()
