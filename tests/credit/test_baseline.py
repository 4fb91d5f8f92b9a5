"""The fitted baseline: its expected gradient on a policy that can be enumerated, and its fit."""

import itertools
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch

from rredcot import Method, Rollout, RredcotError, compute_credit, redistribute
from rredcot.credit.baseline import Baseline, fit_values, gae, predict_values
from rredcot.credit.estimators.base import Estimate, Estimator
from rredcot.credit.estimators.loo import LeaveOneOut
from rredcot.credit.estimators.none import NoEstimator
from rredcot.credit.estimators.numbers import Numbers
from rredcot.credit.estimators.reference import Reference
from rredcot.credit.estimators.subgoals import Subgoals
from rredcot.credit.segmenters import ByTurn, Fixed, Hybrid, Lines
from rredcot.credit.sigma import Bounded, L1Conserving
from rredcot.credit.state import CreditState
from tests import tiny

MODEL, TOKENIZER = tiny.model(), tiny.tokenizer()
# The policy's tokens. Two digits in a row are one number, and the last token is the EOS.
TOKENS = [TOKENIZER.encode(text, add_special_tokens=False)[0] for text in ("5", "\n", "</think>")]
FIVE, NEWLINE, CLOSE, EOS = TOKENS = [*TOKENS, TOKENIZER.eos_token_id]
LONGEST = 4


def sequences(prefix=()):
    if len(prefix) == LONGEST or prefix[-1:] == (EOS,):
        return [prefix]
    return [whole for token in TOKENS for whole in sequences((*prefix, token))]


def reward_of(sequence):
    return float(sequence.count(FIVE) > sequence.count(NEWLINE)) + 0.5 * (sequence[-1] == EOS)


def as_rollout(sequence, sibling_rewards, has_tools):
    """With tools, the policy's `</think>` is a call, and the reply says how many fives came."""
    ids, mask = [], []
    for token in sequence:
        reply = [FIVE] * ids.count(FIVE) + [NEWLINE] if has_tools and token == CLOSE else []
        ids, mask = [*ids, token, *reply], [*mask, 1, *[0] * len(reply)]
    rewards = {"reward": reward_of(sequence), "sibling_rewards": sibling_rewards}
    return Rollout([9], ids, "55", ("5 and 5",), "?", group=sequence, mask=mask, **rewards)


@cache
def policy():
    """Return each sequence's probability, ∇ log p of each of its tokens, and the true gradient."""
    prefixes = sorted({each[:i] for each in sequences() for i in range(len(each))})
    generator = torch.Generator().manual_seed(0)
    logits = torch.randn(len(prefixes), len(TOKENS), generator=generator, dtype=torch.float64)
    logps = logits.requires_grad_().log_softmax(-1)
    chances, scores = [], []
    for each in sequences():
        steps = [logps[prefixes.index(each[:i]), TOKENS.index(t)] for i, t in enumerate(each)]
        chances.append(sum(steps).exp())
        gradients = [torch.autograd.grad(step, logits, retain_graph=True)[0] for step in steps]
        scores.append(torch.stack(gradients).flatten(1).numpy())
    expected_reward = sum(p * reward_of(each) for p, each in zip(chances, sequences(), strict=True))
    true = torch.autograd.grad(expected_reward, logits)[0].flatten().numpy()
    return np.array([p.item() for p in chances]), scores, true


def bias(method, state=None, has_tools=False, siblings=(0.5,)):
    """The expected gradient's distance from the true one, as a share of that one's length.

    Siblings are independent of the rollout, so any fixed rewards of theirs show a bias.
    """
    chances, scores, true = policy()
    rollouts = [as_rollout(each, siblings, has_tools) for each in sequences()]
    given = [rollout.reward - 0.5 for rollout in rollouts]
    found = redistribute(MODEL, TOKENIZER, rollouts, given, method=method, state=state).advantages
    expected = sum(
        chance * advantages[np.array(rollout.mask) == 1] @ score
        for chance, advantages, rollout, score in zip(chances, found, rollouts, scores, strict=True)
    )
    return np.linalg.norm(expected - true) / np.linalg.norm(true)


def learnt(method, has_tools):
    rng, state, every = np.random.default_rng(0), None, sequences()
    for _ in range(3):
        drawn = rng.choice(len(every), (48, 2), p=policy()[0])
        rollouts = [as_rollout(every[i], (reward_of(every[j]),), has_tools) for i, j in drawn]
        state = redistribute(MODEL, TOKENIZER, rollouts, method=method, state=state).state
    return state


@pytest.mark.parametrize(
    ("segmenter", "estimator", "has_tools"),
    [
        (Lines(growth=0), Reference(opening="So"), False),
        (Lines(max_segments=2), NoEstimator(), False),
        (Fixed(k=1), Subgoals(), False),
        (Fixed(k=2), Reference(solution_weight=0), True),
        (ByTurn(), Subgoals(), True),
        (Fixed(k=1), Numbers(), True),
    ],
)
def test_the_expected_gradient_is_the_true_one_for_a_good_fit_and_a_bad_one(
    segmenter, estimator, has_tools
):
    method = Method(segmenter=segmenter, estimator=estimator, sigma=Baseline())
    good = learnt(method, has_tools)
    assert good.rule["blend"] > 0.3
    coefficients = np.random.default_rng(0).normal(size=len(good.rule["fit"]["coefficients"]))
    bad = good.rule | {"blend": 1.0, "fit": good.rule["fit"] | {"coefficients": coefficients}}
    for state in good, CreditState(rule=bad):
        assert bias(method, state, has_tools) < 1e-4
    # Where the siblings tie, V is held at their reward for some prefixes and not for others.
    with_margin = replace(method, sigma=Baseline(tie_margin=0.3))
    assert bias(with_margin, CreditState(rule=bad), has_tools, siblings=(0.5, 0.5)) < 1e-4
    shortsighted = replace(method, sigma=Baseline(gae_lambda=0.5))
    assert bias(shortsighted, CreditState(rule=bad), has_tools) > 0.01


@pytest.mark.parametrize("rule", [L1Conserving(), Bounded()])
def test_sharing_the_advantage_is_biased_though_the_shares_sum_to_one(rule):
    assert bias(Method(estimator=NoEstimator())) < 1e-9
    assert bias(Method(segmenter=Fixed(k=1), sigma=rule)) > 0.05


class Hinting(Estimator):
    """The value is the completion's first token, from the second segment on."""

    def read(self, trace, tools):
        value = np.full(len(trace.boundaries), float(trace.rollout.completion_ids[0] == FIVE))
        return Estimate.from_values({"hint": np.append(0.5, value[1:])})


def run(rewards_of, steps, size=4, estimator=None, **keys):
    """Return the last batch's result. A rollout is two lines, which begin with FIVE or CLOSE."""
    method = Method(segmenter=Lines(), estimator=estimator or Hinting(), sigma=Baseline(**keys))
    rng, state = np.random.default_rng(0), None
    for _ in range(steps):
        firsts = rng.choice([FIVE, CLOSE], 32)
        rewards = rewards_of(firsts == FIVE, rng)
        rollouts = [
            Rollout([9], [first, NEWLINE, *[CLOSE] * 6], "5", group=i // size, reward=reward)
            for i, (first, reward) in enumerate(zip(firsts, rewards, strict=True))
        ]
        result = redistribute(MODEL, TOKENIZER, rollouts, method=method, state=state)
        state = result.state
    groups = np.reshape(rewards, (-1, size))
    return result, (groups - (groups.sum(1, keepdims=True) - groups) / (size - 1)).flatten()


def test_it_starts_as_leave_one_out_grpo():
    result, leave_one_out = run(lambda is_five, rng: is_five * 1.0, steps=1)
    assert np.array(result.advantages) == pytest.approx(np.tile(leave_one_out, (8, 1)).T)
    assert result.statistics["credit/explained"] == 0


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-300, 40)])
def test_once_the_outcome_is_settled_later_tokens_get_almost_nothing(low, high):
    result, _ = run(lambda is_five, rng: np.where(is_five, high, low), steps=12)
    advantages = np.array(result.advantages) / (high - low)
    assert np.abs(advantages[:, 2:]).max() < 0.05
    assert np.abs(advantages[:, 0]) == pytest.approx(0.5, abs=0.2)
    assert 0.5 < result.statistics["credit/explained"] < 0.85  # A quarter of the tokens decide.


def test_it_stays_near_grpo_while_the_siblings_say_all_there_is_to_know():
    def by_problem(is_five, rng):
        return np.repeat(rng.normal(0, 5, 2), 16) + rng.normal(0, 1, 32)

    result, leave_one_out = run(by_problem, steps=12, size=16)
    change = np.array(result.advantages)[:, -1] - leave_one_out
    assert np.abs(change).max() < 0.15 * leave_one_out.std()
    assert abs(result.statistics["credit/explained"]) < 0.02


def test_equal_rewards_give_no_advantage():
    result, _ = run(lambda is_five, rng: np.full(32, 0.35), steps=4, estimator=NoEstimator())
    assert not np.any(result.advantages)


@pytest.mark.parametrize(("low", "high"), [(0, 1), (0.35, 40)])
def test_a_tied_group_has_no_advantage_unless_the_fit_is_far_from_its_reward(low, high):
    def rarely_right(is_five, rng):
        return np.where(rng.random(32) < 0.15, high, low)

    result, leave_one_out = run(rarely_right, steps=12, tie_margin=0.3)
    with_margin = np.array(result.advantages) / (high - low)
    without = np.array(run(rarely_right, steps=12)[0].advantages) / (high - low)
    is_tied, is_outdone = np.isclose(leave_one_out, 0), leave_one_out < -0.1
    assert min(is_tied.sum(), is_outdone.sum()) >= 4
    assert not with_margin[is_tied].any()
    assert without[is_tied] == pytest.approx(-0.15, abs=0.08)
    assert with_margin[is_outdone] == pytest.approx(without[is_outdone])


def test_a_tie_keeps_its_advantage_where_the_fit_foresees_another_outcome():
    method = Method(segmenter=Lines(), estimator=Hinting(), sigma=Baseline(tie_margin=0.3))
    state = run(lambda is_five, rng: is_five * 1.0, steps=12)[0].state
    tied = [
        Rollout([9], [first, NEWLINE, CLOSE], "5", group=0, reward=0.0)
        for first in (FIVE, CLOSE, CLOSE)
    ]
    found = redistribute(MODEL, TOKENIZER, tied, method=method, state=state).advantages
    assert found[0][-1] < -0.8
    assert found[1][-1] == 0


def with_outliers(value, at_step, count=1):
    steps = itertools.count()

    def rewards_of(is_five, rng):
        rewards = is_five * 1.0
        if next(steps) == at_step:
            rewards[:count] = value
        return rewards

    return rewards_of


@pytest.mark.parametrize(
    ("value", "at_step", "count"),
    [(-1e6, 0, 1), (-1e6, 3, 1), (1e6, 3, 1), (-50, 3, 1), (1e30, 0, 2), (-1e6, 3, 4)],
)
@pytest.mark.parametrize("steps_later", [1, 4])
def test_an_outlying_reward_disturbs_only_its_own_step(value, at_step, count, steps_later):
    steps = at_step + steps_later + 1
    found, _ = run(with_outliers(value, at_step, count), steps)
    clean, _ = run(with_outliers(value, None), steps)
    assert np.abs(found.advantages).max() <= 1
    if steps > 2:  # The fit is as useful as ever, and is reported so.
        assert np.std(found.advantages) == pytest.approx(np.std(clean.advantages), abs=0.05)
        explained = clean.statistics["credit/explained"]
        assert found.statistics["credit/explained"] == pytest.approx(explained, abs=0.2)


@pytest.mark.parametrize("steps", [2, 3, 4])
def test_a_first_step_of_many_outliers_leaves_the_next_steps_in_range(steps):
    result, _ = run(with_outliers(-1e6, at_step=0, count=8), steps)
    assert np.abs(result.advantages).max() <= 2


@pytest.mark.parametrize("size", [2, 32])
def test_a_lone_outlier_among_equal_rewards_is_forgotten(size):
    outliers = with_outliers(-1e6, at_step=1)
    result, _ = run(lambda is_five, rng: outliers(is_five * 0, rng), steps=4, size=size)
    assert not np.any(result.advantages)
    assert result.state.rule["mean_reward"] == 0


def test_rare_successes_are_no_outliers():
    result, _ = run(lambda is_five, rng: np.arange(32) == 0, steps=3)
    assert result.state.rule["mean_reward"] == pytest.approx(1 / 32)


def test_a_strong_penalty_leaves_the_mean_reward():
    features, rewards = np.random.default_rng(0).normal(size=(50, 2)), np.arange(50) < 5
    fitted = fit_values(["a", "b"], features, rewards * 1.0, np.ones(50), ridge=1e4)
    predicted = predict_values(fitted, dict(zip("ab", features.T, strict=True)))
    assert predicted == pytest.approx(0.1, abs=1e-3)


def test_gae_is_the_discounted_sum_of_the_values_changes():
    values = np.random.default_rng(0).random(6)
    changes = np.diff([*values, 1.0])
    wanted = [sum(0.7**k * change for k, change in enumerate(changes[t:])) for t in range(6)]
    assert gae(values, 1.0, 0.7) == pytest.approx(wanted)


def test_lines_cut_a_prefix_as_they_cut_the_whole_and_stay_few():
    pieces = np.random.default_rng(0).choice(["a", "\n"], 25_000, p=[0.97, 0.03]).tolist()
    whole = Lines().boundaries(pieces, None)
    assert 25 < len(whole) <= 41
    for length in 10, 500, 7000:
        assert Lines().boundaries(pieces[:length], None)[:-1] == [b for b in whole if b < length]


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"segmenter": Hybrid()}, "segmenter=lines"),
        ({"segmenter": Fixed(max_segments=4)}, "cuts of Fixed"),
        ({"estimator": LeaveOneOut()}, "δ of this LeaveOneOut"),
        ({"estimator": Reference(space="relative")}, "relative space"),
        ({"max_token_weight": 3}, "max_token_weight=null"),
    ],
)
def test_what_would_look_ahead_is_refused(parts, message):
    with pytest.raises(RredcotError, match=message):
        Method(**{"segmenter": Lines(), "sigma": Baseline()} | parts)


def test_it_needs_rewards():
    method = Method(segmenter=Lines(), sigma=Baseline())
    with pytest.raises(RredcotError, match="Give each rollout its `reward`"):
        redistribute(MODEL, TOKENIZER, [Rollout([9], [FIVE], "5")], method=method)
    with pytest.raises(RredcotError, match="cannot credit one trace"):
        compute_credit(MODEL, TOKENIZER, "?", "5", "5", method=method)
