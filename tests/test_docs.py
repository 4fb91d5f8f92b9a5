"""Every sample in the docs. `bash`, `python` and `yaml` blocks are run or saved, in order.

An `sh` block needs a GPU, the Hub, a login or hours, so only the configs of its commands are built.
"""

import doctest
import re
import runpy
import shlex
import shutil
import sys
from importlib import import_module

import pytest

from rredcot.config.overrides import lenient
from rredcot.config.schema import check
from rredcot.run import main
from tests.cli.commands import ROOT
from tests.cli.test_config import composed

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SMALL_STUDY = ["dataset.limit=6", "analysis.continuations=2"]


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def commands(code):
    return [w for line in code.replace("\\\n", " ").splitlines() if (w := shlex.split(line, True))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_the_configs_of_commands(page):
    for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
        assert (page.parent / link).exists(), link
    for language, code in blocks(page):
        assert language in ("bash", "python", "yaml", "sh")
        for words in commands(code) if language == "sh" else ():
            if words[0] == "make":
                assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()
            elif "rredcot.run" in words:
                overrides = [w for w in words[words.index("rredcot.run") :] if re.search("[=~]", w)]
                search = f"hydra.searchpath=['{ROOT / 'experiments' / 'conf'}']"
                assert check(composed(search, *lenient(overrides))).task


@pytest.mark.full
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_samples_run(page, cli, tmp_path, model_folder, rows_file, monkeypatch):
    shutil.copytree(model_folder, tmp_path / "my_model")
    (tmp_path / "experiments").symlink_to(ROOT / "experiments")
    for name in "problems.jsonl", "traces.jsonl":
        shutil.copy(rows_file, tmp_path / name)
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    for language, code in blocks(page):
        if saved := re.match(r"# (\S+\.(?:py|yaml))\n", code):
            (tmp_path / saved[1]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / saved[1]).write_text(code)
        elif language == "python":
            exec(code, {})
        elif language == "bash":
            for words in commands(code):
                assert exit_code(words, monkeypatch) in (0, None), words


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
    if "+experiment=analysis_demo" in arguments:
        arguments += SMALL_STUDY
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    try:
        if name == "rredcot.run":
            main()
        else:
            (runpy.run_module if module else runpy.run_path)(name, run_name="__main__")
    except SystemExit as stop:
        return stop.code
    return None


def test_the_documented_server_has_room_for_the_papers_rollouts():
    text = (ROOT / "docs" / "scaling.md").read_text(encoding="utf-8")
    raw = composed("+experiment=qwen3_4b_numina")
    needed = raw["max_prompt_tokens"] + raw["trainer"]["max_completion_length"]
    assert needed <= int(re.search(r"--max-model-len (\d+)", text)[1]) < 2 * needed
