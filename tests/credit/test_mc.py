import numpy as np
import pytest
import torch

from rredcot import Method, compute_credit
from rredcot.credit.estimators.mc import MonteCarlo
from tests import tiny

RIGHT, WRONG, END = "\\boxed{1}", "\\boxed{0}", "<|im_end|>"
# A Markov chain over tokens, so the chance of ending right can be worked out by hand.
CHAIN = {
    "\n": {"[a]\n": 0.5, "[b]\n": 0.5},
    "[a]\n": {"[b]\n": 0.5, RIGHT: 0.5},
    "[b]\n": {RIGHT: 0.2, WRONG: 0.8},
    RIGHT: {END: 1.0},
    WRONG: {END: 1.0},
}


@pytest.fixture(scope="module")
def policy():
    """A real transformer whose layers add nothing, and whose head holds the chain's table."""
    tokenizer = tiny.tokenizer()
    tokenizer.add_tokens([token for token in CHAIN if token != "\n"])
    model = tiny.model("llama", rms_norm_eps=0.0, num_hidden_layers=1, pad_token_id=None)
    with torch.no_grad():
        for parameter in model.model.layers.parameters():
            parameter.zero_()
        embeddings, head = model.model.embed_tokens.weight.zero_(), model.lm_head.weight
        embeddings[:, -1] = 1
        head.fill_(-50 / 32**0.5)
        for state, (token, successors) in enumerate(CHAIN.items()):
            [token_id] = tokenizer.encode(token, add_special_tokens=False)
            embeddings[token_id] = torch.eye(32)[state]
            for successor, p in successors.items():
                head[tokenizer.convert_tokens_to_ids(successor), state] = np.log(p) / 32**0.5
    return model, tokenizer


def values(policy, **options):
    method = Method(estimator=MonteCarlo(**options))
    credit = compute_credit(*policy, "?", "[a]\n[b]\n" + WRONG + END, "1", method=method)
    assert credit.delta == pytest.approx(np.diff(credit.estimate.values["mc"]))
    return credit.estimate.values["mc"]


def test_converges_on_the_true_values(policy):
    assert values(policy, samples=1000, horizon=8) == pytest.approx([0.4, 0.6, 0.2], abs=0.045)


def test_the_horizon_counts_the_prefix(policy):
    """In two tokens in all, only a state that is followed at once by the answer can be right."""
    assert values(policy, samples=1000, horizon=2) == pytest.approx([0.35, 0.5, 0], abs=0.045)
