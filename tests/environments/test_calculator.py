import random
from fractions import Fraction

import pytest

from rredcot.environments.calculator import calculator


@pytest.mark.parametrize(
    ("expression", "result"),
    [
        ("(3 + 4) * 12.5", "87.5"),
        ("0.1 + 0.2", "0.3"),
        ("2^100", str(2**100)),
        ("−6 ÷ 4 × 2", "-3"),
        (" 7 // 2 + 7 % 2", "4"),
        ("sqrt(2) ^ 2", "2"),
        ("1/3", "0.333333333333"),
        ("max(1, floor(pi))", "3"),
        (12, "12"),
    ],
)
def test_it_calculates(expression, result):
    assert calculator(expression) == result


def test_random_sums_agree_with_fractions():
    rng = random.Random(0)
    for _ in range(200):
        a, b, c, d = (rng.randint(1, 999) for _ in range(4))
        wanted = float(Fraction(a - b, c) * d)
        assert float(calculator(f"({a} - {b}) / {c} * {d}")) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("open('made', 'w')", "Use only numbers"),
        ("().__class__", "Use only numbers"),
        ("'a' * 3", "Use only numbers"),
        ("[x for x in (1, 2)]", "Use only numbers"),
        ("x = 1", "not an arithmetic"),
        ("", "not an arithmetic"),
        ("(" * 400 + "1" + ")" * 400, "not an arithmetic"),
        ("1" * 1001, "longer than"),
        ("9^9^9^9", "too large"),
        ("1e999", "too large"),
        ("exp(700) * exp(700)", "too large"),
        ("1 / (2 - 2)", "Division by zero"),
        ("(-8) ^ 0.5", "not a real number"),
    ],
)
def test_all_else_is_refused_and_no_code_runs(expression, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        calculator(expression)
    assert not list(tmp_path.iterdir())
