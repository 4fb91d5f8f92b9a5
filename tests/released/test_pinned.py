"""Named methods keep the credit lines, gradients and metrics that they were released with."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.released.pinned import METHODS, TRAINING, credit_lines, last_step

PINNED = json.loads(Path(__file__).with_name("pinned.json").read_text())


def assert_holds(found, wanted, where=""):
    """`found` may have keys that were added since."""
    if isinstance(wanted, dict):
        for key, value in wanted.items():
            assert_holds(found[key], value, f"{where}/{key}")
    elif isinstance(wanted, list):
        assert len(found) == len(wanted), where
        for pair in zip(found, wanted, strict=True):
            assert_holds(*pair, where)
    else:
        close = pytest.approx(wanted, rel=2e-3, abs=2e-4) if isinstance(wanted, float) else wanted
        assert found == close, where


@pytest.mark.parametrize("name", METHODS)
def test_credit_lines(name):
    assert_holds(credit_lines(name), PINNED[f"credit: {name}"])


@pytest.mark.parametrize("name", TRAINING)
def test_gradients_and_metrics(name, tmp_path):
    found, wanted = last_step(name, tmp_path), dict(PINNED[f"training: {name}"])
    gradient = np.array(wanted.pop("gradient"))
    assert np.linalg.norm(found["gradient"] - gradient) < 1e-3 * np.linalg.norm(gradient)
    assert found["update/tokens"] <= wanted.pop("update/tokens")  # A cost, which may fall.
    assert_holds(found, wanted)
