"""reasoning-gym's problems and scores, against the library itself."""

import pytest

from rredcot import RredcotError
from rredcot.data.reasoning_gym import ReasoningGym
from rredcot.grading.rewards import OpenRs, Overlong, Sum, Verifier, reward_of
from rredcot.grading.worker import Worker

# The tasks whose scorers pass the answer to `eval` or to sympy's `parse_expr`.
RUN_THE_ANSWER = [
    "binary_matrix",
    "countdown",
    "intermediate_integration",
    "n_queens",
    "polynomial_multiplication",
    "puzzle24",
    "simple_integration",
    "spiral_matrix",
    "string_insertion",
]


def first(task, **options):
    source = ReasoningGym(task=task, limit=8, **options)
    return source, source.load(need=1).kept[0]


def scores(source, row, *completions, **columns):
    numbers = [row.extra["problem_number"]] * len(completions)
    return source.task_score(problem_number=numbers, completions=list(completions), **columns)


def boxed(text):
    return f"\\boxed{{{text}}}"


def test_only_the_final_answer_is_scored_and_partial_credit_is_kept():
    source, row = first("spell_backward")
    right = boxed(row.answer)
    cases = {
        f"{boxed('no')} Or rather {right}.": 1,
        boxed(f"\\text{{{row.answer}}}"): 1,
        f"<answer>{row.answer}</answer>": 1,
        boxed(row.answer[:-1] + "?"): 1 - 1 / len(row.answer),
        f"{right} Or rather {boxed('?')}.": 0,
        f"<think>{right}": 0,
        f"<think>{right}</think>": 0,
        f"Perhaps it is {row.answer}, or not.": 0,
    }
    assert scores(source, row, *cases) == pytest.approx(list(cases.values()))
    assert scores(source, row, right, thinking_open=[True]) == [0]


def test_any_right_answer_scores_and_a_scorer_that_fails_gives_zero():
    source, row = first("countdown")
    assert scores(source, row, boxed(f"({row.answer})")) == [1]
    assert scores(source, row, f"The answer is {row.answer}.") == [1]
    source, row = first("prime_factorization")
    assert scores(source, row, boxed("no number"), boxed(row.answer)) == [0, 1]


def test_the_splits_share_no_problem_even_where_there_are_few():
    source = ReasoningGym(task="count_bits", options={"min_n": 1, "max_n": 40}, limit=200)
    train, test = (
        [row.extra["metadata"]["number"] for row in each.load().kept]
        for each in (source, source.held_out())
    )
    assert min(len(train), len(test)) > 10
    assert sorted(train + test) == list(range(1, 41))


def test_a_longer_draw_begins_with_a_shorter_one():
    source = ReasoningGym(task="chain_sum")
    assert source.load(need=9, seed=1).kept[:4] == source.load(need=4, seed=1).kept
    assert source.load(need=4, seed=2).kept != source.load(need=4, seed=1).kept


def test_a_worked_solution_is_taken_and_a_repeat_of_the_answer_is_not():
    (solution,) = first("gsm_symbolic")[1].solutions
    assert len(solution.split()) > 10
    assert "####" not in solution
    assert first("count_bits")[1].solutions == ()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"task": "countdwn"}, "no task 'countdwn'. Did you mean 'countdown'"),
        ({"task": "gcd", "options": {"max_valu": 9}}, "Did you mean 'max_value'"),
        ({"task": "gcd", "options": {"min_numbers": 0}}, "refuses .* min_numbers"),
    ],
)
def test_a_bad_task_or_option_is_named(keys, message):
    with pytest.raises(RredcotError, match=message):
        ReasoningGym(**keys).check()


def test_without_the_library_the_extra_is_named(monkeypatch):
    monkeypatch.setattr("rredcot.errors.find_spec", lambda name: None)
    with pytest.raises(RredcotError, match=r"\[reasoning-gym\]"):
        ReasoningGym(task="gcd").check()


def test_the_scorer_takes_the_place_of_the_verifier_alone():
    source, penalty = ReasoningGym(task="gcd"), Overlong(max_length=10)
    reward = reward_of(source, Sum([1, 2], overlong=penalty, verifier=Verifier()))
    assert (reward.parts, reward.weights) == ([penalty, source.task_score], [1, 2])
    assert reward_of(source, len) is len
    with pytest.raises(RredcotError, match="grades mathematics"):
        reward_of(source, OpenRs())


@pytest.mark.full
@pytest.mark.parametrize("task", RUN_THE_ANSWER)
def test_an_answer_is_never_run_as_code(task, tmp_path):
    source, row = first(task)
    marker = tmp_path / "ran"
    plain = f"open({str(marker)!r}, 'w')"
    without_quotes = f"exec({'+'.join(f'chr({ord(letter)})' for letter in plain)})"
    assert scores(source, row, boxed(plain), boxed(without_quotes)) == [0, 0]
    assert not marker.exists()


@pytest.mark.full
def test_a_scorer_that_hangs_gives_zero_and_the_next_answer_is_scored():
    source, row = first("countdown", timeout=2)
    assert scores(source, row, boxed("9**9**9**9"), boxed(row.answer)) == [0, 1]


@pytest.mark.full
def test_every_task_takes_its_own_answer_and_no_nonsense_and_is_the_same_in_another_process():
    from reasoning_gym.factory import DATASETS

    other = Worker("rredcot.data.reasoning_gym")
    unanswered = set()
    for task in sorted(DATASETS.keys() - {"composite"}):
        source, row = first(task)
        number = str(row.extra["problem_number"])
        assert other.ask("problem", source._recipe, number, timeout=120)[0].strip() in row.problem
        own, nonsense = scores(source, row, boxed(row.answer), boxed("zz [ q"))
        assert nonsense < 1, task
        if row.answer:
            assert own == 1, task
        else:
            unanswered.add(task)
    assert unanswered == {"boxnet", "rush_hour"}
