from typing import get_args

from rredcot.demo.generated import Split
from rredcot.demo.sums import Sums


def test_answers_and_solutions_follow_from_the_problems_text():
    for row in Sums(chains=4, steps=5, limit=20).load().kept:
        *terms, question = row.problem.split()
        values = {}
        for name, sum_ in (term.split("=") for term in terms):
            values[name] = sum(int(values.get(part, part)) for part in sum_.split("+")) % 10
        assert row.answer == str(values[question[0]])
        assert row.solutions == ("".join(f"{name} = {values[name]}\n" for name in "dhlpt"),)


def test_no_problem_is_in_two_splits():
    splits = [
        {row.problem for row in Sums(steps=4, split=split, limit=500).load().kept}
        for split in get_args(Split)
    ]
    assert sum(map(len, splits)) == len(set().union(*splits)) > 200


def test_the_demo_keeps_to_one_thread_so_that_a_busy_core_cannot_stall_it(
    monkeypatch, model_folder
):
    import torch

    from rredcot.demo.model import DemoModel

    monkeypatch.delenv("OMP_NUM_THREADS")
    monkeypatch.setattr(DemoModel, "locate", lambda self: str(model_folder))
    torch.set_num_threads(2)
    DemoModel().load()
    assert torch.get_num_threads() == 1
