"""The credit and gradients of named methods, by the stable API alone, so any release can run it.

`pinned.json` is what release ca34e45 gave for `python -m tests.released.pinned FILE`, but for the
credit of `loo l1_abs`, where that release had a blank segment.
"""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

from rredcot import Method, Rollout, redistribute
from rredcot.credit.estimators.gradient import Gradient
from rredcot.credit.estimators.loo import LeaveOneOut
from rredcot.credit.estimators.mc import MonteCarlo
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.estimators.own_answer import OwnAnswer
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.estimators.subgoals import Subgoals
from rredcot.credit.reward import Probability
from rredcot.credit.segmenters import Entropy, Fixed, Hybrid, Keyword
from rredcot.credit.sigma import L1, Additive, Bounded, Centered, L1Abs, L1Conserving, Softmax
from rredcot.rollout.transformers import TransformersEngine
from tests import tiny
from tests.released.parts import AtSpaces, Bonus, Hinted, Probing, TopK
from tests.training.rigs import END, TOKENIZER, encode, trained

NEUTRAL = Reference(opening="Let's solve this problem step by step.\n\n")
METHODS = {
    "reference l1": Method(estimator=Reference(), sigma=L1()),
    "reference_neutral l1_conserving": Method(estimator=NEUTRAL, sigma=L1Conserving()),
    "subgoals bounded": Method(estimator=Subgoals(), sigma=Bounded()),
    "none": Method(estimator=NoEstimator(), sigma=L1()),
    "own_answer softmax": Method(estimator=OwnAnswer(), sigma=Softmax(), segmenter=Keyword()),
    "loo l1_abs": Method(estimator=LeaveOneOut(), sigma=L1Abs(), segmenter=Fixed(k=4)),
    "gradient centered": Method(estimator=Gradient(), sigma=Centered()),
    "mc l1": Method(estimator=MonteCarlo(samples=2, horizon=12), sigma=L1()),
    "peers additive": Method(
        estimator=Reference(peer_utility=0.5),
        sigma=Additive(),
        segmenter=Entropy(max_segments=3),
        max_token_weight=2,
    ),
    "merged": Method(estimator=Reference(), sigma=L1(), segmenter=Hybrid(max_segments=2)),
    "own probes, cuts and rule": Method(estimator=Probing(), sigma=TopK(), segmenter=AtSpaces()),
    "own hint and advantages": Method(estimator=Hinted(), sigma=Bonus(k=1)),
}
# A completion, its solutions, and its advantage.
ROLLOUTS = [
    ("Add 2 and 3.\nWait, 4?\nBut 5.\n\\boxed{5}" + END, ("It is 5.",), 1.0),
    ("x = 7\nSo x = 8\n</think>\n\\boxed{8}" + END, (), -0.5),
    ("1 + 4\nis 5\n\\boxed{5}" + END, (), 0.0),
]
REUSED = {"num_iterations": 2, "max_steps": 2, "learning_rate": 0.01, "epsilon": 0.03}
SPLIT = {"per_device_train_batch_size": 4, "gradient_accumulation_steps": 3}
TRAINING = {
    **{name: {"method": METHODS[name]} for name in METHODS if name != "mc l1"},
    **{
        f"{loss_type} by {level}": {
            "method": METHODS["subgoals bounded"],
            "args": REUSED | SPLIT | {"loss_type": loss_type, "importance_sampling_level": level},
        }
        for loss_type, level in [
            *(("bnpo", "token"), ("dapo", "sequence"), ("sapo", "sequence")),
            *(("luspo", "sequence"), ("vespo", "token"), ("vespo", "sequence")),
        ]
    },
    "probability reward": {"method": METHODS["reference l1"], "reward": Probability()},
    "supervised": {"method": METHODS["none"], "supervised_weight": 0.5, "args": SPLIT},
}


def credit_lines(name):
    model = tiny.model()
    rollouts = [
        Rollout(encode("2+3?"), encode(text), "5", solutions, "2+3?")
        for text, solutions, _ in ROLLOUTS
    ]
    advantages = [advantage for *_, advantage in ROLLOUTS]
    engine = TransformersEngine(model, [TOKENIZER.eos_token_id])
    found = redistribute(
        model, TOKENIZER, rollouts, advantages, method=METHODS[name], engine=engine
    )
    return {"lines": [credit.record() for credit in found.credits], **found.statistics}


def last_step(name, folder):
    """Return the last gradient's length along eight fixed directions, and what was logged."""
    trainer = trained(folder, **TRAINING[name])
    gradient = trainer.gradients[-1]
    directions = torch.randn(8, len(gradient), generator=torch.Generator().manual_seed(0))
    logged = trainer.state.log_history[-2]
    return {
        "gradient": (directions @ gradient).tolist(),
        **{key: value for key, value in logged.items() if "time" not in key},
    }


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        numbers = {f"credit: {name}": credit_lines(name) for name in METHODS}
        numbers |= {f"training: {name}": last_step(name, folder) for name in TRAINING}
    rounded = json.loads(json.dumps(numbers), parse_float=lambda text: float(f"{float(text):.6g}"))
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in rounded.items())
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(rows) + "\n}\n")
