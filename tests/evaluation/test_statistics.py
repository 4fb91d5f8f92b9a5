import random
from collections import Counter
from itertools import combinations, product
from statistics import fmean

import numpy as np
import pytest
from scipy import stats

from rredcot.evaluation.statistics import (
    holm,
    majority_at_k,
    mean_difference,
    pass_at_k,
    sign_flip_p,
    welch_p,
    wilson_interval,
)


def test_pass_at_k_is_the_mean_over_all_subsets():
    for samples in range(1, 9):
        for correct, k in product(range(samples + 1), range(1, samples + 1)):
            verdicts = [index < correct for index in range(samples)]
            expected = fmean(any(subset) for subset in combinations(verdicts, k))
            assert pass_at_k(samples, correct, k) == pytest.approx(expected)


def test_majority_at_k_is_the_mean_over_all_subsets():
    def vote(answers):
        counts = Counter(answer for answer in answers if answer is not None)
        winners = [answer for answer in counts if counts[answer] == max(counts.values())]
        return winners.count("gold") / len(winners) if winners else 0

    rng = random.Random(0)
    for _ in range(150):
        answers = rng.choices(["gold", "gold", "a", "b", "c", None], k=rng.randint(1, 8))
        verdicts = [[each == "gold"] * count for each, count in Counter(answers).items() if each]
        for k in range(1, len(answers) + 1):
            expected = fmean(vote(subset) for subset in combinations(answers, k))
            assert majority_at_k(len(answers), verdicts, k) == pytest.approx(expected)


def test_thousands_of_samples_do_not_overflow():
    assert pass_at_k(2048, 1, 1024) == pytest.approx(0.5)
    assert majority_at_k(2048, [[True], [False]], 1024) == pytest.approx(0.375, abs=1e-3)
    pairs = [[True] * 2, *[[False] * 2] * 4999]
    assert majority_at_k(10_000, pairs, 10_000) == pytest.approx(1 / 5000)


@pytest.mark.parametrize(("correct", "questions"), [(0, 30), (9, 30), (30, 30), (1, 1), (7, 500)])
def test_one_sample_a_question_gives_wilsons_interval(correct, questions):
    ours = wilson_interval([1.0] * correct + [0.0] * (questions - correct))
    wilson = stats.binomtest(correct, questions).proportion_ci(method="wilson")
    assert (ours.low, ours.high) == pytest.approx(wilson)
    assert 0 <= ours.low <= ours.mean <= ours.high <= 1


def test_questions_that_score_alike_keep_a_width():
    interval = wilson_interval([0.5] * 30)
    assert 0.4 < interval.low < 0.46


@pytest.mark.parametrize("samples", [1, 8])
@pytest.mark.parametrize("difficulty", [(0.2, 0.4), (0.05, 1), (2, 0.15), (2, 2)])
def test_intervals_cover_the_truth_on_30_questions(difficulty, samples):
    rng = np.random.default_rng(0)
    truth = difficulty[0] / sum(difficulty)
    scores = rng.binomial(samples, rng.beta(*difficulty, size=(2000, 30))) / samples
    intervals = [wilson_interval(row) for row in scores.tolist()]
    assert 0.93 <= fmean(each.low <= truth <= each.high for each in intervals) <= 0.995


def test_intervals_of_a_difference_cover_the_truth():
    rng = np.random.default_rng(0)
    chance = rng.beta(0.5, 0.5, size=(2000, 30))
    differences = rng.binomial(1, chance) - rng.binomial(1, 0.8 * chance)
    intervals = [mean_difference(row) for row in differences.tolist()]
    assert 0.93 <= fmean(each.low <= 0.1 <= each.high for each in intervals) <= 0.995


@pytest.mark.parametrize(("wins", "losses"), [(0, 0), (1, 0), (4, 0), (2, 9), (5, 5), (40, 25)])
def test_with_one_sample_the_paired_test_is_mcnemars(wins, losses):
    expected = stats.binomtest(wins, wins + losses).pvalue if wins + losses else 1
    p = sign_flip_p([1.0] * wins + [-1.0] * losses + [0.0] * 20)
    assert p == pytest.approx(expected, abs=1e-9 if wins + losses <= 13 else 0.01)


def test_the_paired_test_sees_ties_through_rounding_error():
    tenths = [1, 2, -3, 3, 1, -1, 2, 7]
    sums = [abs(np.dot(signs, tenths)) for signs in product([1, -1], repeat=len(tenths))]
    expected = fmean(total >= sum(tenths) for total in sums)
    assert sign_flip_p([tenth / 10 for tenth in tenths]) == pytest.approx(expected)


def test_welch_needs_two_seeds_and_a_spread():
    ours, theirs = [0.8, 0.7, 0.9], [0.6, 0.65]
    expected = stats.ttest_ind(ours, theirs, equal_var=False).pvalue
    assert welch_p(ours, theirs) == pytest.approx(expected)
    assert welch_p([0.8], theirs) is None
    assert welch_p([1.0, 1.0], [0.0, 0.0]) is None


def test_holm_steps_down_and_never_reorders():
    adjusted = holm([0.01, 0.04, None, 0.03, 0.005])
    assert adjusted == pytest.approx([0.03, 0.06, None, 0.06, 0.02])
    assert holm([0.6, 0.7]) == [1, 1]
