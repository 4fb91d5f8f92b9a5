"""An API key reaches the user's code, and nothing that a run stores or uploads."""

import os

import pytest
import yaml

from rredcot.runs.credentials import hidden
from rredcot.runs.identity import identity
from tests.cli.commands import summary

KEY = "sk-4f9a1c77e2b0"
received = []


def judged(completion_ids, api_key=None, headers=None, login=None):
    received.append(api_key or login or headers["Authorization"].removeprefix("Bearer "))
    return [float(ids[0]) for ids in completion_ids]


def refused(completion_ids, api_key):
    raise PermissionError(f"Incorrect API key {api_key}")


@pytest.fixture
def own(small, monkeypatch):
    for name in "MY", "ROWS", "RREDCOT_REWARD_API_KEY", "RREDCOT_REWARD_HEADERS_AUTHORIZATION":
        monkeypatch.setenv(name, "")  # So that it is removed afterwards.
    received.clear()
    return [*small, "reward=custom", f"reward._target_={__name__}.judged", "trainer.max_steps=1"]


def files_with_key(folder):
    return [
        path for path in folder.rglob("*") if path.is_file() and KEY.encode() in path.read_bytes()
    ]


@pytest.mark.parametrize("word", ["+reward.api_key=${oc.env:MY}", "reward.login=${oc.env:MY}"])
def test_a_value_from_the_environment_is_stored_unresolved_and_read_on_a_resume(cli, own, word):
    os.environ["MY"] = KEY
    run = cli(*own, word)
    assert "${oc.env:MY}" in yaml.safe_load((run / "config.yaml").read_text())["reward"].values()
    del os.environ["MY"]
    with pytest.raises(SystemExit, match=r"oc\.env:MY}, and that environment variable is not set"):
        cli("resume=true", "trainer.max_steps=2")
    os.environ["MY"] = "another key"
    assert summary(cli("resume=true", "trainer.max_steps=2"))["steps"] == 2
    assert received == [KEY, "another key"]
    assert not files_with_key(run)


@pytest.mark.parametrize(
    "word", [f"reward.api_key={KEY}", f"reward.headers={{Authorization: '{KEY}'}}"]
)
def test_a_key_that_was_typed_out_is_in_no_file_of_a_sweep_or_of_wandb(cli, own, word):
    run = cli(*own, word, "logger=wandb", "-m")
    assert received == [KEY]
    assert list(run.rglob("*.wandb"))
    assert not files_with_key(run)


def test_an_error_that_quotes_the_key_is_masked(cli, own, tmp_path):
    with pytest.raises(SystemExit, match="Incorrect API key MASKED"):
        cli(*own, f"reward._target_={__name__}.refused", f"reward.api_key={KEY}")
    assert not files_with_key(tmp_path)


def test_our_own_settings_are_stored_as_they_ran(cli, own, rows_file):
    os.environ["ROWS"] = str(rows_file)
    run = cli(*own, "task=data", "dataset.path=${oc.env:ROWS}")
    assert yaml.safe_load((run / "config.yaml").read_text())["dataset"]["path"] == str(rows_file)


@pytest.mark.parametrize(
    ("name", "value", "is_hidden"),
    [
        ("api_keys", ["sk-first", "sk-second"], True),
        ("accessToken", "abcdefgh", True),
        ("token", "hf_supersecret", True),
        ("openai_key", "sk-x", True),
        ("X-Api-Key", "abc", True),
        ("password", 1234567890, True),
        ("url", "https://example.invalid/v1?key=sk-x", True),
        ("database", "postgres://me:word@example.invalid", True),
        ("key", "solution", False),
        ("answer_key", "gold.value", False),
        ("end_token", "<|im_end|>", False),
        ("penalty_per_token", 0.001, False),
        ("max_tokens", 100_000_000, False),
        ("monkey", "Bobo", False),
    ],
)
def test_a_secret_is_told_from_an_ordinary_setting(monkeypatch, name, value, is_hidden):
    monkeypatch.setattr("os.environ", {})
    monkeypatch.setattr("rredcot.errors._secrets", set())
    config = {"reward": {"_target_": "mine.reward", name: value}}
    assert (hidden(config) != config) == is_hidden
    assert is_hidden or identity(config)[f"reward.{name}"] == value
