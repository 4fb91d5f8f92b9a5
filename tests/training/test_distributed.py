import numpy as np
import pytest
import torch

from rredcot.credit.scoring.scorer import Scorer
from rredcot.rollout.engine import Sampling
from tests import tiny
from tests.cli.commands import finish_forked
from tests.credit.test_scorer import workload
from tests.training.rigs import assert_same
from tests.training.two_ranks import CASES, REQUESTS, update

pytestmark = pytest.mark.full


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    finish_forked(folder, module="tests.training.two_ranks", ranks=2)
    return torch.load(folder / "results.pt", weights_only=False)


@pytest.mark.parametrize("case", CASES)
def test_two_processes_give_the_update_of_one(results, case, tmp_path):
    assert_same(results[case], update(tmp_path, case, ranks=1).gradients[0])


def test_rollouts_that_change_ranks_give_the_gradient_of_stock_trl_on_two(results):
    assert_same(results["packed"], results["stock"])


def test_ranks_share_out_the_requests_of_all(results, tmp_path):
    engine = update(tmp_path, "an idle rank", ranks=1).engine
    assert results["samples"] == dict(engine.stream(REQUESTS, Sampling()))


@pytest.mark.parametrize("case", ["fast, unequal", "fast, idle", "slow"])
def test_the_scorer_runs_on_a_model_that_really_is_sharded(results, case):
    model = tiny.model("mistral", sliding_window=8) if case == "slow" else tiny.model()
    contexts, queries = workload(longest=40)
    wanted = Scorer(model).score(contexts, lambda i, _: queries[i])
    for found, each in zip(results[case], wanted, strict=True):
        for query, logps in each.items():
            np.testing.assert_allclose(found[query], logps, atol=1e-4)
