"""Every sample in the docs. `bash`, `python` and `yaml` blocks are run or saved, in order.

An `sh` block needs a GPU, the Hub, a login or hours, so only the configs of its commands are built.
"""

import doctest
import os
import re
import runpy
import shlex
import shutil
import sys
from importlib import import_module
from pathlib import Path

import pytest

from rredcot.cli.config import check
from rredcot.cli.overrides import CONF, lenient
from rredcot.files import read_jsonl, write_csv, write_jsonl
from rredcot.run import main
from tests.cli.commands import ROOT, ROWS
from tests.cli.test_config import composed

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])
TUTORIAL = ROOT / "docs" / "tutorial.md"
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


PAGES_WITH_SAMPLES = [page for page in PAGES if {"bash", "python"} & dict(blocks(page)).keys()]


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def commands(code):
    return [w for line in code.replace("\\\n", " ").splitlines() if (w := shlex.split(line, True))]


def anchors(page):
    """As GitHub makes them from the headings."""
    titles = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_the_configs_of_commands(page, tmp_path, monkeypatch):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
    monkeypatch.chdir(tmp_path)
    for language, code in blocks(page):
        assert language in ("bash", "python", "yaml", "sh")
        for words in commands(code) if language == "sh" else ():
            check_without_running(words)


def check_without_running(words):
    if words[0] == "make":
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
    elif words[-1].endswith(".sh"):
        assert os.access(ROOT / words[-1], os.X_OK)
    elif modules := {"rredcot.run", "rredcot.smoke", "rredcot.compare"}.intersection(words):
        given = [word for word in words[words.index(modules.pop()) :] if "=" in word]
        # Of a sweep's values, the last stands for all.
        overrides = [re.sub(r"=[\w.,-]+,", "=", word) for word in given]
        search = f"hydra.searchpath=['{ROOT / 'experiments' / 'conf'}']"
        assert check(composed(search, *lenient(overrides))).task


@pytest.mark.parametrize(
    ("group", "page"),
    [
        ("analysis", "analysis"),
        ("arm", "comparing"),
        ("environment", "tools"),
        ("estimator", "method"),
        ("model", "models"),
        ("objective", "method"),
        ("rollout", "scaling"),
        ("sampler", "samplers"),
        ("segmenter", "method"),
        ("sigma", "method"),
        ("verifier", "grading"),
    ],
)
def test_every_option_is_on_its_page(group, page):
    named = set(re.findall(r"`(\w+)`", prose(ROOT / "docs" / f"{page}.md")))
    assert {path.stem for path in (CONF / group).glob("*.yaml")} <= named


def test_the_readme_links_to_every_page():
    linked = set(re.findall(r"\]\(docs/([\w-]+\.md)", prose(ROOT / "README.md")))
    assert linked == {page.name for page in ROOT.glob("docs/*.md")}


@pytest.mark.full
@pytest.mark.parametrize("page", PAGES_WITH_SAMPLES, ids=lambda page: page.name)
def test_samples_run(page, cli, tmp_path, model_folder, rows_file, monkeypatch):
    shutil.copytree(model_folder, tmp_path / "my_model")
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    for name in "problems.jsonl", "traces.jsonl":
        shutil.copy(rows_file, tmp_path / name)
    more = [{"question": f"What is {i} + 5?", "answer": i + 5} for i in range(10)]
    write_csv(tmp_path / "more.csv", more)
    steps = {"steps": ["Add 1.", "That is 2."], "first_error": 1}
    write_jsonl(tmp_path / "steps.jsonl", [row | steps for row in ROWS[:2]])
    monkeypatch.setattr("rredcot.evaluation.statistics._BOOTSTRAP_DRAWS", 50)
    for language, code in blocks(page):
        if saved := re.match(r"# (\S+\.(?:py|yaml))\n", code):
            (tmp_path / saved[1]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / saved[1]).write_text(code)
        elif language == "python" and page != TUTORIAL:  # The next test runs the tutorial's.
            exec(code, {})
        elif language == "bash":
            for words in commands(code):
                assert exit_code(words, monkeypatch) in (0, None), words


@pytest.mark.full
def test_the_tutorials_samples_give_its_stored_numbers(smollm2, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("HuggingFaceTB").mkdir()
    Path("HuggingFaceTB", smollm2.name).symlink_to(smollm2)
    names = {}
    for language, code in blocks(TUTORIAL):
        if language == "python":
            exec(code, names)
    weight = names["model"].get_input_embeddings().weight
    if not weight.equal(weight.bfloat16().float()):
        pytest.skip("the samples ran, but on a quantised copy, whose numbers differ")
    stored = read_jsonl(ROOT / "experiments" / "results" / "tutorial.jsonl")
    for credit, record in zip((names["paper"], names["subgoals"]), stored, strict=True):
        assert credit.segments == record["segments"]
        assert credit.delta == pytest.approx(record["delta"], abs=0.005)
        assert credit.token_advantages == pytest.approx(record["token_advantages"], abs=0.02)


def test_the_examples_in_docstrings():
    paths = [path for path in ROOT.glob("rredcot/**/*.py") if ">>> " in path.read_text("utf-8")]
    names = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in paths]
    results = {name: doctest.testmod(import_module(name)) for name in names}
    assert {
        name for name, result in results.items() if result.failed or not result.attempted
    } == set()


def exit_code(words, monkeypatch):
    assert words[0] == "python"
    module = words[1] == "-m"
    name, *arguments = words[1 + module :]
    if name in ("rredcot.run", "rredcot.compare"):
        arguments = shrunk(arguments)
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    try:
        if name == "rredcot.run":
            main()
        else:
            (runpy.run_module if module else runpy.run_path)(name, run_name="__main__")
    except SystemExit as stop:
        return stop.code
    return None


def shrunk(arguments):
    """Return the same command on the least data. Other tests cover learning and W&B."""
    given = dict(word.split("=", 1) for word in arguments if "=" in word)
    if given.get("+experiment") == "analysis_demo":
        small = {"dataset.limit": 4, "analysis.continuations": 2}
    elif given.get("analysis") == "gradient":
        small = {"dataset.limit": 3, "analysis.rollouts": 8, "analysis.scored": 4}
    elif "eval.max_tokens" in given:
        small = {"eval.max_tokens": 16}
    elif "task" in given or {"--help", "--draw"} & set(arguments):
        return arguments
    else:
        small = {"trainer.max_steps": 2, "trainer.per_device_train_batch_size": 8}
        small |= {} if given.get("eval") == "none" else {"eval.limit": 2}
        if given.get("model") == "hf":  # Its random weights would write up to any limit.
            small["trainer.max_completion_length"] = 16
    small["logger"] = "none"
    kept = [word for word in arguments if word.split("=")[0] not in small]
    return [*kept, *(f"{key}={value}" for key, value in small.items())]


def test_the_documented_server_has_room_for_the_papers_rollouts():
    text = (ROOT / "docs" / "scaling.md").read_text(encoding="utf-8")
    raw = composed("+experiment=qwen3_4b_numina")
    needed = raw["max_prompt_tokens"] + raw["trainer"]["max_completion_length"]
    assert needed <= int(re.search(r"--max-model-len (\d+)", text)[1]) < 2 * needed


def test_tab_completion(monkeypatch, capsys):
    monkeypatch.setenv("COMP_LINE", "rredcot sigma=l1_")
    monkeypatch.setattr(sys, "argv", ["rredcot", "-sc", "query=bash"])
    main()
    assert capsys.readouterr().out.split() == ["sigma=l1_abs", "sigma=l1_conserving"]
