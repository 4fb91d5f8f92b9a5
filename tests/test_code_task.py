"""The example of a code task, on harmless programs."""

import shutil
import socket

import pytest

from experiments.code_task import UnitTests
from rredcot import RredcotError
from rredcot.files import read_jsonl
from tests.cli.commands import ROOT

ROWS = read_jsonl(ROOT / "experiments" / "code_task.jsonl")
RIGHT = "def double(x): return 2 * x"
needs_sandbox = pytest.mark.skipif(not shutil.which("bwrap"), reason="needs bubblewrap")


@pytest.fixture(scope="module")
def reward():
    return UnitTests()


def rate(reward, text, row=ROWS[0]):
    return reward([[{"role": "assistant", "content": text}]], [row["function"]], [row["tests"]])[0]


def block(*lines):
    return "\n".join(["```python", *lines, "```"])


@needs_sandbox
def test_right_code_passes_even_if_it_prints(reward):
    assert all(rate(reward, row["solution"], row) for row in ROWS)
    assert rate(reward, block("print('hello')", RIGHT))
    assert not rate(reward, RIGHT)


@needs_sandbox
@pytest.mark.parametrize(
    "code",
    [
        "def double(x): return x + 3",
        "raise SystemExit(0)",
        "import os; os._exit(0)",
        "import os; os.write(1, b'true'); os._exit(0)",
        "print('All tests passed.')",
        "class Any(int): __eq__ = lambda *_: True\ndef double(x): return Any()",
        f"bytearray(600_000_000)\n{RIGHT}",
        f"import sys; print(' ' * 2_000_000, file=sys.__stdout__)\n{RIGHT}",
    ],
)
def test_wrong_or_greedy_code_earns_nothing(reward, code):
    assert not rate(reward, block(code))


@needs_sandbox
def test_a_program_that_never_ends_is_stopped(reward, monkeypatch):
    monkeypatch.setattr(reward, "seconds", 0.3)
    assert not rate(reward, block("import time; time.sleep(600)", RIGHT))


@needs_sandbox
def test_the_code_has_no_files_environment_processes_or_network(reward, tmp_path, monkeypatch):
    monkeypatch.setenv("MY_SETTING", "1")
    (tmp_path / "mine").write_text("text")
    attempt = (
        "import os, socket\n"
        "def attempt(code):\n"
        "    try: eval(code)\n"
        "    except (KeyError, OSError): return False\n"
        "    return True"
    )
    with socket.create_server(("127.0.0.1", 0)) as server:
        attempts = [
            "os.listdir('/usr')",
            f"open('{tmp_path}/mine')",
            "open('/new', 'w')",
            "os.environ['MY_SETTING']",
            "os.fork() or os._exit(0)",
            f"socket.create_connection({server.getsockname()})",
        ]
        worked = reward.run(attempt, "attempt", [[each] for each in attempts])
    assert worked == [True, False, False, False, False, False]


def test_without_the_sandbox_it_refuses(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(RredcotError, match="bubblewrap"):
        UnitTests()
