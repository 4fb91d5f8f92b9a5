"""One order of rows, however it is taken."""

import random

import pytest

from rredcot.data.rows import Row, Rows, draw
from rredcot.data.stream import Stream

POOL = Rows([Row(str(n), f"p{n}", "1") for n in range(7)])


def stream(seed=5):
    return Stream(lambda need: draw(POOL, need, 5, None), seed)


def test_each_pass_has_every_row_in_a_new_order():
    rows = stream().take(21)
    passes = [tuple(row.id for row in rows[start : start + 7]) for start in (0, 7, 14)]
    assert {tuple(sorted(each)) for each in passes} == {tuple("0123456")}
    assert len(set(passes)) == 3


def test_without_a_seed_the_passes_are_alike():
    rows = stream(seed=None).take(14)
    assert rows[:7] == rows[7:]


@pytest.mark.parametrize("seed", range(5))
def test_the_order_does_not_depend_on_the_steps_or_on_a_resume(seed):
    whole, stepwise = stream().take(40), stream()
    for count in random.Random(seed).choices(range(5), k=10):
        resumed, start = stream(), stepwise.position
        resumed.position = start
        assert stepwise.take(count) == resumed.take(count) == whole[start : start + count]


def test_no_more_is_drawn_than_a_run_takes_at_once():
    rows = stream()
    assert rows.take(3) == rows.drawn.kept
