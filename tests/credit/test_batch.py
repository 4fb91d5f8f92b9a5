import numpy as np
import pytest
import torch

from rredcot import Method, Rollout, RredcotError, compute_credit, redistribute
from rredcot.credit.assigner import CreditAssigner
from rredcot.credit.estimators.base import Estimate, Estimator, Tools
from rredcot.credit.metrics import Guard
from rredcot.credit.reward import final_answer_logps
from rredcot.credit.scoring.probes import Probe
from rredcot.credit.sigma import L1, Additive
from rredcot.credit.trace import Trace
from rredcot.models.chat import Chat
from tests import oracles, tiny

MODEL, TOKENIZER = tiny.model(), tiny.tokenizer()
CHAT = Chat(TOKENIZER)
TEXTS = ["a 1\nb\nc\n\\boxed{5}", "d 2\ne\nf\n\\boxed{6}", "g 3\nh\ni\n\\boxed{5}"]


def rollouts(problem="2+3?", **fields):
    prompt = CHAT.prompt_ids(problem)
    return [Rollout(prompt, CHAT.encode(t), "5", ("It is 5.",), problem, **fields) for t in TEXTS]


class Given(Estimator):
    def __init__(self, *delta):
        self.delta, self.seen = np.array(delta, float), []

    @property
    def wants_peers(self):
        return True

    def read(self, trace, tools):
        self.seen.append(trace.rollout)
        return Estimate({"given": self.delta})


@pytest.mark.parametrize("method", [Method(), Method.recommended()])
def test_a_batch_gives_what_each_rollout_gets_alone(method):
    found = redistribute(MODEL, TOKENIZER, rollouts(), [1.0, -0.5, 0.0], method=method)
    for text, advantage, tokens in zip(TEXTS, [1.0, -0.5, 0.0], found.advantages, strict=True):
        alone = compute_credit(
            MODEL, TOKENIZER, "2+3?", text, "5", "It is 5.", advantage=advantage, method=method
        )
        assert tokens == pytest.approx(alone.per_token(), abs=1e-3)
    assert (found.statistics["credit/scored"], found.credits[2].fallback) == (2, "zero_advantage")


@pytest.mark.parametrize(
    "method", [Method(), Method.recommended(), Method.recommended().for_training()]
)
def test_the_probability_reward_sees_no_hint_and_changes_no_credit(method):
    assigner, tools = CreditAssigner(method), Tools(MODEL, CHAT)
    traces = [Trace.read(rollout, CHAT) for rollout in rollouts(reward=1.0)]
    scored = assigner.score_for_reward(traces, tools)
    cue, target = CHAT.encode_parts(CHAT.cues.answer, "5}")
    for trace in scored:
        wanted = oracles.logp(MODEL, [*trace.rollout.prompt_ids, *trace.thinking_ids, *cue], target)
        assert final_answer_logps(trace, CHAT).sum() == pytest.approx(wanted, abs=1e-3)
    found, wanted = (assigner.assign(each, [1.0, -1.0, 1.0], tools) for each in (scored, traces))
    for ours, theirs in zip(found, wanted, strict=True):
        assert (ours.fallback, ours.boundaries) == (None, theirs.boundaries)
        assert ours.delta == pytest.approx(theirs.delta, abs=1e-3)


def test_tensors_a_number_and_a_lone_solution_are_taken_as_meant():
    [plain], method = rollouts()[:1], Method.recommended()
    loose = Rollout(torch.tensor(plain.prompt_ids), np.array(plain.completion_ids), 5, "It is 5.")
    found, wanted = (redistribute(MODEL, TOKENIZER, [r], method=method) for r in (loose, plain))
    assert found.advantages[0] == pytest.approx(wanted.advantages[0])


@pytest.mark.parametrize("advantages", [[1.0], [1.0, np.nan, 0.0]])
def test_advantages_that_do_not_fit_are_refused(advantages):
    with pytest.raises(RredcotError, match="one finite advantage for each of the 3"):
        redistribute(MODEL, TOKENIZER, rollouts(), advantages)


def test_an_estimator_sees_the_right_and_wrong_rollouts_of_its_own_group():
    estimator = Given(1, 1, 1)
    batch = rollouts() + rollouts("1+4?", correct=False) + rollouts(group="apart")[:1]
    redistribute(MODEL, TOKENIZER, batch, method=Method(estimator=estimator))
    first, *_, other, apart = estimator.seen
    seen = [(CHAT.decode(s.completion_ids), s.correct) for s in first.siblings]
    assert seen == [(TEXTS[1], False), (TEXTS[2], True)]
    assert list(map(CHAT.decode, first.peers)) == ["g 3\nh\ni\n"]
    assert (len(other.siblings), other.peers, apart.siblings) == (2, (), ())


def warnings_after(steps, caplog, method):
    guard = Guard(method.sigma)
    for _ in range(steps):
        found = redistribute(MODEL, TOKENIZER, rollouts(), [1, -2, 1], method=method).statistics
        guard.observe(found)
    return found, [record.message for record in caplog.records if record.levelname == "WARNING"]


def test_the_guard_waits_for_evidence_then_warns_once_and_names_the_recipe(caplog):
    falling = Method(estimator=Given(-8, 1, 1), sigma=L1())
    assert warnings_after(1, caplog, falling)[1] == []
    found, [warning] = warnings_after(6, caplog, falling)
    assert (found["credit/reversed"], found["credit/first_segment_share"]) == pytest.approx(
        (2 / 3, 0.8)
    )
    for part in "100% of the rewarded", "first segment holds 80%", "+recipe=recommended":
        assert part in warning


@pytest.mark.parametrize(
    "method",
    [
        Method.recommended(estimator=Given(-1, -2, 1)),
        Method(estimator=Given(-1, -2, -1), sigma=Additive(strength=3)),
    ],
)
def test_the_guard_is_quiet_otherwise(caplog, method):
    assert warnings_after(6, caplog, method)[1] == []


class ReturnsAnArray(Estimator):
    def read(self, trace, tools):
        return np.ones(len(trace.share))


class ForgetsItsQueries(Estimator):
    def read(self, trace, tools):
        logps = trace.token_logps(Probe(*tools.chat.encode_parts("It is ", "5")))
        return Estimate.from_values({"answer": logps.sum(axis=1)})


@pytest.mark.parametrize(
    ("estimator", "fix"), [(ReturnsAnArray(), "an `Estimate`"), (ForgetsItsQueries(), "`queries`")]
)
def test_a_mistake_in_an_estimator_is_named(estimator, fix):
    with pytest.raises(RredcotError, match=fix):
        compute_credit(MODEL, TOKENIZER, "2+3?", TEXTS[0], "5", method=Method(estimator=estimator))
