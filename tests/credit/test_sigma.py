import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rredcot import Method, RredcotError
from rredcot.credit import assigner, sigma
from rredcot.credit.estimators.base import Estimate
from rredcot.credit.estimators.own_answer import OwnAnswer
from rredcot.credit.rollout import Rollout
from rredcot.credit.trace import Trace
from rredcot.models.thinking import Tags

SEGMENTS = st.lists(st.tuples(st.floats(-30, 30), st.integers(1, 50)), min_size=1, max_size=20)
ADVANTAGE = st.sampled_from([-2.0, -0.3, 0.7, 1.0])
SUM_TO_ONE = [sigma.Softmax(temperature=0.5), sigma.L1Abs(), sigma.Centered(strength=2)]
SUM_TO_ONE += [sigma.L1Conserving(), sigma.Bounded()]
WILD = st.lists(
    st.tuples(st.floats(-1e200, 1e200) | st.floats(-3, 3), st.integers(1, 5000)),
    min_size=1,
    max_size=40,
)
BOUNDED = st.builds(sigma.Bounded, max_weight=st.floats(1, 50), temperature=st.floats(0.01, 10))


def assign(delta, lengths, advantage, **method):
    """Credit a trace with segments of these lengths and a tail of two tokens."""
    n = sum(lengths)
    rollout = Rollout([1], [5] * (n + 2), "1")
    trace = Trace(rollout, ["a"] * (n + 2), (), n, False, Tags())
    trace = trace.cut_at(np.cumsum([0, *lengths]).tolist()).with_scores({})
    return assigner.credit_of(
        trace, Estimate({"x": np.array(delta, float)}), advantage, Method(**method)
    )


@pytest.mark.parametrize(
    ("rule", "right", "wrong"),
    [
        (sigma.L1(), [0.75, -0.25], [0.75, -0.25]),
        (sigma.L1Conserving(), [0.875, 0.125], [0.375, -1.375]),
        (sigma.L1Abs(), [0.75, 0.25], [-0.75, -0.25]),
        (sigma.Softmax(temperature=4 / np.log(3)), [0.75, 0.25], [-0.25, -0.75]),
        (sigma.Centered(), [0.75, 0.25], [0.25, -1.25]),
        (sigma.Additive(), [1.0, 0.5], [0.5, -1.0]),
    ],
)
def test_worked_segment_advantages(rule, right, wrong):
    for advantage, wanted in (1.0, right), (-1.0, wrong):
        credit = assign([3, -1], [1, 3], advantage, sigma=rule)
        assert credit.sigma * advantage == pytest.approx(wanted)
        tokens = [wanted[0] * 4] + [wanted[1] * 4 / 3] * 3 + [advantage] * 2
        assert credit.per_token() == pytest.approx(tokens)


@given(SEGMENTS, ADVANTAGE, st.sampled_from(SUM_TO_ONE))
def test_rules_that_claim_to_sum_to_one_keep_the_return(segments, advantage, rule):
    credit = assign(*zip(*segments, strict=True), advantage, sigma=rule)
    assert credit.sigma.sum() == pytest.approx(1)
    assert credit.per_token().mean() == pytest.approx(advantage)


@given(SEGMENTS, st.sampled_from([sigma.L1(), sigma.Softmax()]))
def test_the_step_that_broke_a_wrong_rollout_gets_the_lowest_advantage(segments, rule):
    delta, lengths = map(list, zip(*segments, strict=True))
    slip = len(delta) // 2
    delta[slip] = -40
    credit = assign(delta, lengths, -1.0, sigma=rule)
    assert np.argmin(credit.record()["segment_advantages"]) == slip


def test_the_literal_reading_rewards_that_step_and_warns():
    with pytest.warns(UserWarning, match="sigma=l1"):
        rule = sigma.Literal()
    assert np.argmax(assign([1, -9, 1], [2, 2, 2], -1.0, sigma=rule).token_advantages) == 1


def test_a_delta_towards_the_own_answer_takes_no_sign():
    credit = assign([3, -1], [1, 1], -1.0, estimator=OwnAnswer(), sigma=sigma.L1())
    assert credit.sigma == pytest.approx([0.75, -0.25])


def test_additive_teaches_without_an_advantage():
    assert assign([3, -1], [1, 1], 0.0, sigma=sigma.Additive()).per_token() == pytest.approx(
        [1.5, -0.5, 0, 0]
    )
    with pytest.raises(RredcotError, match="does not say good or bad"):
        Method(estimator=OwnAnswer(), sigma=sigma.Additive())


@pytest.mark.parametrize(
    ("delta", "reason"),
    [([1e-6, 0], "negligible"), ([np.nan, 1], "not_finite"), ([-np.inf, 1], "not_finite")],
)
def test_an_unusable_delta_gives_every_token_exactly_the_advantage(delta, reason):
    credit = assign(delta, [1, 6], -0.3)
    assert credit.fallback == reason
    assert credit.per_token().tolist() == [-0.3] * 9


@given(SEGMENTS, ADVANTAGE, st.sampled_from([sigma.L1(), *SUM_TO_ONE]), st.floats(1, 5))
def test_the_cap_bounds_token_weights_and_keeps_the_sum(segments, advantage, rule, cap):
    free = assign(*zip(*segments, strict=True), advantage, sigma=rule)
    capped = assign(*zip(*segments, strict=True), advantage, sigma=rule, max_token_weight=cap)
    assert np.abs(capped.per_token()).max() <= cap * abs(advantage) + 1e-6
    assert capped.per_token().sum() == pytest.approx(free.per_token().sum(), abs=1e-6)


@given(SEGMENTS)
def test_l1_is_left_as_it_is_where_it_sums_to_one(segments):
    delta, lengths = zip(*segments, strict=True)
    plain, conserving = (
        assign(np.abs(delta), lengths, 1.0, sigma=rule)
        for rule in (sigma.L1(), sigma.L1Conserving())
    )
    assert conserving.sigma == pytest.approx(plain.sigma, abs=1e-9)


def test_a_worked_bounded_weight():
    # δ has mean 0 and variance 9, so z = ±3 / √(16 + 9), and the weights' ratio is 5^tanh(0.6).
    tokens = assign([3, -3], [1, 1], -2.0, sigma=sigma.Bounded(temperature=4)).per_token()
    assert tokens == pytest.approx([-1.18574, -2.81426, -2, -2], abs=1e-4)


@given(WILD, ADVANTAGE, BOUNDED)
def test_bounded_keeps_the_total_and_each_tokens_sign_within_its_bound(segments, advantage, rule):
    credit = assign(*zip(*segments, strict=True), advantage, sigma=rule)
    weights = credit.per_token() / advantage
    assert weights.mean() == pytest.approx(1)
    assert not credit.is_reversed
    assert 1 / rule.max_weight - 1e-9 <= weights.min() <= weights.max() <= rule.max_weight + 1e-9


@given(SEGMENTS, ADVANTAGE, BOUNDED, st.floats(0, 12))
def test_bounded_tends_to_grpo_at_least_as_fast_as_delta_fades(segments, advantage, rule, decades):
    delta, lengths = zip(*segments, strict=True)
    faded = np.array(delta) * 10**-decades
    weights = assign(faded, lengths, advantage, sigma=rule).per_token() / advantage
    slope = np.log(rule.max_weight) / (2 * rule.temperature)
    assert np.abs(np.log(weights)).max() <= slope * np.ptp(faded) + 1e-9


@given(SEGMENTS, ADVANTAGE, BOUNDED)
def test_bounded_gives_more_to_the_tokens_of_a_better_segment(segments, advantage, rule):
    credit = assign(*zip(*segments, strict=True), advantage, sigma=rule)
    assert (np.diff(credit.token_advantages[np.argsort(credit.delta)]) >= -1e-9).all()


def test_l1_reverses_a_right_rollout_whose_values_fall():
    assert assign([-5, 1, 1], [2, 2, 2], 1.0, sigma=sigma.L1()).is_reversed
    assert not assign([-5, 1, 1], [2, 2, 2], -1.0, sigma=sigma.L1()).is_reversed
