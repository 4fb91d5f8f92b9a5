"""Stock TRL and our trainer, set up alike."""

from typing import Any

from transformers import PrinterCallback
from trl import GRPOConfig, GRPOTrainer

from experiments.bench.common import DEVICE
from rredcot import Method, RREDCoTTrainer
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.estimators.subgoals import Subgoals
from rredcot.credit.segmenters import Hybrid
from rredcot.credit.sigma import Bounded

_EIGHT = Hybrid(max_segments=8)
METHODS = {
    "none": Method(estimator=NoEstimator()),
    "subgoals": Method(segmenter=_EIGHT, estimator=Subgoals(), sigma=Bounded()),
    "paper": Method.paper(segmenter=_EIGHT),
}


def one_step(arm: str, rollouts: int, micro_batch: int, args: dict[str, Any], **parts: Any) -> Any:
    """Return a trainer of groups of 4. `arm` is `stock`, or one of `METHODS`."""
    parts["args"] = GRPOConfig(
        "outputs/bench",
        use_cpu=DEVICE == "cpu",
        max_steps=1,
        loss_type="grpo",
        num_generations=4,
        per_device_train_batch_size=micro_batch,
        gradient_accumulation_steps=rollouts // micro_batch,
        pad_to_multiple_of=None,  # TRL's default of 128 only slows it.
        shuffle_dataset=False,
        logging_steps=1,
        save_strategy="no",
        disable_tqdm=True,
        **args,
    )
    trainer = (
        GRPOTrainer(**parts) if arm == "stock" else RREDCoTTrainer(method=METHODS[arm], **parts)
    )
    trainer.remove_callback(PrinterCallback)
    return trainer
