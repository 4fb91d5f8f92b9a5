import re
from typing import get_args

from rredcot.cli.composed import compose_config
from rredcot.demo.arithmetic import Arithmetic
from rredcot.demo.generated import Split


def test_each_line_is_a_true_step_of_the_problem():
    rows = Arithmetic(limit=300).load().kept
    assert {len(row.problem.split()) for row in rows} == {5, 7, 9}
    for row in rows:
        assert re.fullmatch(r"\d( [+-] \d)+", row.problem)
        assert row.answer == str(eval(row.problem))
        done, *steps = re.findall(r"(?: . )?\d", row.problem)
        for step, line in zip(steps, row.solutions[0].splitlines(), strict=True):
            assert line == f"{eval(done)}{step} = {eval(done + step)}"
            done += step


def test_no_problem_is_in_two_splits_and_the_prompts_examples_are_apart():
    splits = {
        split: {row.problem for row in Arithmetic(split=split, limit=2000).load().kept}
        for split in get_args(Split)
    }
    assert sum(map(len, splits.values())) == len(set().union(*splits.values())) > 6000
    template = compose_config(["+experiment=smollm2_sums"], None)["model"]["chat_template"]
    examples = set(re.findall(r"Q: (\d.*)", template))
    assert examples
    assert examples <= splits["warm_up"]
