"""What a rollout may know of its group: the others' rewards and, if wanted, their tokens."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from hashlib import blake2b
from typing import NamedTuple, TypeVar

import numpy as np

from rredcot.credit.ranks import Ranks
from rredcot.credit.rollout import Rollout, Sibling
from rredcot.credit.trace import Trace
from rredcot.grading.verifier import BaseVerifier

AnyTrace = TypeVar("AnyTrace", bound=Trace)


class _Member(NamedTuple):
    """What all ranks are told of every rollout. It holds no tokens, so it is cheap to gather."""

    group: Hashable
    rank: int
    row: int
    reward: float | None
    needs_siblings: bool


class _SharedRollout(NamedTuple):
    """A rollout as its siblings see it. `peer` is its thinking, if that may be a reference."""

    sibling: Sibling
    peer: tuple[int, ...]


def judged_by_reward(rollout: Rollout, advantage: float) -> Rollout:
    """Call a rollout right if it beat its group's mean, or met it with a reward above 0."""
    if rollout.correct is not None or rollout.reward is None:
        return rollout
    return replace(rollout, correct=advantage > 0 or (advantage == 0 and rollout.reward > 0))


def attach_siblings(
    traces: Sequence[AnyTrace],
    advantages: Sequence[float],
    needs_siblings: Callable[[Rollout], bool],
    ranks: Ranks,
    verifier: BaseVerifier,
) -> list[AnyTrace]:
    """Return the traces with what they lack of `sibling_rewards`, `siblings` and `peers`.

    Tokens go to other ranks only for a group that needs siblings and is split between ranks.
    """
    mine = [
        _Member(_group_of(r), ranks.index, row, r.reward, needs_siblings(r) and not r.siblings)
        for row, r in enumerate(trace.rollout for trace in traces)
    ]
    groups: dict[Hashable, list[_Member]] = defaultdict(list)
    for member in ranks.gather(mine):
        groups[member.group].append(member)
    in_need = {group for group, members in groups.items() if any(m.needs_siblings for m in members)}
    split = {group for group in in_need if len({member.rank for member in groups[group]}) > 1}

    shared = {
        (member.rank, member.row): _share(traces[member.row], advantages[member.row], verifier)
        for member in mine
        if member.group in in_need
    }
    if split:
        places = [(member.rank, member.row) for member in mine if member.group in split]
        shared.update(ranks.gather([(place, shared[place]) for place in places]))

    results = []
    for trace, me in zip(traces, mine, strict=True):
        rollout = trace.rollout
        others = [m for m in groups[me.group] if (m.rank, m.row) != (me.rank, me.row)]
        rewards = tuple(other.reward for other in others if other.reward is not None)
        rollout = replace(rollout, sibling_rewards=rollout.sibling_rewards or rewards)
        if me.needs_siblings:
            seen = [shared[other.rank, other.row] for other in others]
            rollout = replace(
                rollout,
                correct=shared[me.rank, me.row].sibling.correct,
                siblings=tuple(each.sibling for each in seen),
                peers=rollout.peers or tuple(each.peer for each in seen if each.peer),
            )
        results.append(replace(trace, rollout=rollout))
    return results


def _group_of(rollout: Rollout) -> Hashable:
    if rollout.group is not None:
        return rollout.group
    return blake2b(np.array(rollout.prompt_ids, dtype=np.int64).tobytes(), digest_size=16).digest()


def _share(trace: Trace, advantage: float, verifier: BaseVerifier) -> _SharedRollout:
    rollout = trace.rollout
    correct = trace.is_correct(verifier=verifier) if rollout.correct is None else rollout.correct
    ids = tuple(rollout.completion_ids)
    # Credit must not lead towards a rollout that the reward leads away from.
    peer = ids[: trace.thinking] if correct and advantage >= 0 else ()
    return _SharedRollout(Sibling(ids, trace.thinking, correct), peer)
