import pytest
import torch

from rredcot import Method
from rredcot.credit.estimators.none import NoEstimator
from tests import tiny
from tests.training.rigs import END, ROLLOUTS, assert_same, encode, flat_gradient, trained

GRPO = Method(estimator=NoEstimator())


def references_gradient(tokenwise):
    model, ids = tiny.model(), encode("It is 5.\n\nFinal answer:\n\\boxed{5}" + END)
    for prompt in map(encode, ROLLOUTS):
        logits = model(torch.tensor([prompt + ids])).logits[0, len(prompt) - 1 : -1]
        p = logits.softmax(-1)[range(len(ids)), ids]
        weights = (p * (1 - p)).detach() if tokenwise else 1
        (-(weights * p.log()).mean() / len(ROLLOUTS)).backward()
    return flat_gradient(model)


@pytest.mark.parametrize("tokenwise", [False, True])
def test_the_term_adds_its_gradient_and_decays_to_nothing(tmp_path, tokenwise):
    args = {"per_device_train_batch_size": 6, "gradient_accumulation_steps": 2}
    args |= {"max_steps": 3, "learning_rate": 0.0}
    plain = trained(tmp_path, method=GRPO, args=args).gradients[0]
    options = {"supervised_decay_steps": 2, "supervised_tokenwise": tokenwise}
    found = trained(tmp_path, method=GRPO, args=args, supervised_weight=40, **options).gradients
    for gradient, weight in zip(found, (40, 20, 0), strict=True):
        assert_same(gradient, plain + weight * references_gradient(tokenwise))
