"""Run as two ranks; the test compares what rank 0 saves."""

import sys
from pathlib import Path

import torch
import torch.distributed as dist
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import DTensor
from trl import GRPOTrainer

from rredcot import Method
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.scoring.scorer import Scorer
from rredcot.rollout.engine import Request, Sampling
from tests import tiny
from tests.credit.test_scorer import workload
from tests.training.rigs import ROLLOUTS, trained

FIRST, SECOND, EQUAL = ROLLOUTS.items()
CASES = {
    "unequal probes": ({"rollouts": dict([FIRST, SECOND])}, {}),
    "an idle rank": ({"rollouts": dict([SECOND, EQUAL])}, {"loss_type": "dapo"}),
    "a split group": ({"method": Method(estimator=Reference(peer_utility=1))}, {}),
    "a supervised term": ({"supervised_weight": 0.5}, {"loss_type": "dr_grpo"}),
}
# Their normalisers are each micro-batch's own, and must go with a rollout to another rank.
BY_MICRO_BATCH = {"loss_type": "bnpo", "entropy_coef": 0.1, "per_device_train_batch_size": 3}
REQUESTS = [Request([5, 6 + i], 4, seed=i) for i in range(5)]


def update(folder, case, ranks):
    kwargs, args = CASES[case]
    size = 4 * len(kwargs.get("rollouts", ROLLOUTS)) // ranks
    return trained(folder, args={"per_device_train_batch_size": size, **args}, **kwargs)


def any_rank(flag):
    total = torch.tensor(int(flag))
    dist.all_reduce(total)
    return bool(total)


def sharded_scores(model, split):
    """Rank 0 scores the first `split` contexts, and rank 1 the others."""
    for layer in model.model.layers:
        fully_shard(layer)
    fully_shard([model.model.norm, model.lm_head], reshard_after_forward=False)  # As Accelerate.
    fully_shard(model)
    weight = model.model.layers[0].mlp.up_proj.weight
    assert isinstance(weight, DTensor)
    assert weight.to_local().numel() * 2 == weight.numel()
    contexts, queries = workload(longest=40)
    mine = slice(split, None) if dist.get_rank() else slice(split)
    found = Scorer(model, 200, any_rank).score(contexts[mine], lambda i, _: queries[mine][i])
    assert all(isinstance(parameter, DTensor) for parameter in model.parameters())
    both = [None, None]
    dist.all_gather_object(both, found)
    return both[0] + both[1]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    trainers = {case: update(folder, case, ranks=2) for case in CASES}
    results = {case: trainer.gradients[0] for case, trainer in trainers.items()}
    args = BY_MICRO_BATCH | {"gradient_accumulation_steps": 2}
    results["stock"] = trained(folder, GRPOTrainer, args=args).gradients[0]
    plain = Method(estimator=NoEstimator(), token_budget=40)
    results["packed"] = trained(folder, method=plain, args=args).gradients[0]
    trainer = trainers["an idle rank"]
    assert trainer.accelerator.num_processes == 2
    mine = REQUESTS[:1] if dist.get_rank() else REQUESTS
    results["samples"] = dict(trainer.engine.stream(mine, Sampling()))
    results["fast, unequal"] = sharded_scores(tiny.model(), split=4)
    results["fast, idle"] = sharded_scores(tiny.model(), split=0)
    results["slow"] = sharded_scores(tiny.model("mistral", sliding_window=8), split=2)
    if dist.get_rank() == 0:
        torch.save(results, folder / "results.pt")
    dist.barrier()
    dist.destroy_process_group()
