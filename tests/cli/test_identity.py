"""One definition of "the same run", and a folder that changes only once the run can go on."""

import random
import shutil
from pathlib import Path

import pytest
import yaml

from rredcot.cli.config import check
from rredcot.cli.overrides import CONF
from rredcot.runs.identity import identity, is_free, with_defaults
from rredcot.settings import dotted
from tests import tiny
from tests.cli.commands import summary, weights
from tests.cli.test_config import composed

EXPERIMENTS = sorted(path.stem for path in (CONF / "experiment").glob("*.yaml"))


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path: path.read_bytes() for path in files}


@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_a_config_with_its_defaults_written_out_builds_the_same_parts(experiment):
    raw = composed(f"+experiment={experiment}")
    whole = yaml.safe_load(yaml.safe_dump(with_defaults(raw)))
    assert identity(whole) == identity(raw)
    ours, theirs = check(whole), check(raw)
    for part in "model", "dataset", "method", "objective", "rollout", "eval", "environment":
        assert getattr(ours, part) == getattr(theirs, part)


def test_a_key_is_the_same_unset_and_at_its_default():
    raw = composed()
    assert identity(raw) == identity(composed("++model.lora.rank=0", "++model.revision=null"))
    assert identity(raw) != identity(composed("++model.lora.rank=2"))


@pytest.mark.full
def test_a_refused_or_failed_resume_leaves_the_folder_as_it_was(cli, small):
    run = cli(*small, "trainer.save_steps=1")
    before, longer = contents(run), ["resume=true", "trainer.max_steps=3"]
    for change, message in [
        ("reward.scale=2", "reward.scale"),
        ("model.prompt.system=Hi", "model.prompt.system was unset and is now Hi"),
        ("model.lora.rank=2", "model.lora.rank was 0 and is now 2"),
        ("environment=calculator", "environment._target_ was unset"),
        ("model.attention=flash_attention_2", "could not be loaded"),
    ]:
        with pytest.raises(SystemExit, match=message):
            cli(*small, *longer, change)
        assert contents(run) == before

    last = run / "checkpoint-2"
    for name in "model.safetensors", "optimizer.pt", "rng_state.pth", "trainer_state.json":
        (last / name).write_bytes(before[last / name][:-20])
        with pytest.raises(SystemExit, match=f"{name} is cut short.*from checkpoint-1, the last"):
            cli(*longer)
        if name in ("optimizer.pt", "rng_state.pth"):
            (last / name).unlink()
            with pytest.raises(SystemExit, match=f"{name} is missing"):
                cli(*longer)
        (last / name).write_bytes(before[last / name])
    assert contents(run) == before

    shutil.rmtree(last)
    with pytest.raises(SystemExit, match="no checkpoint of its last step"):
        cli(*longer)
    with pytest.raises(SystemExit, match="rnu holds no run to resume"):
        cli(*longer, output="rnu")
    assert not Path("rnu").exists()


def test_an_evaluation_goes_on_with_a_copy_of_its_weights_and_with_no_others(cli, local, tmp_path):
    command = [*local, f"model.path={tiny.save(tmp_path / 'own')}", "task=eval", "logger=none"]
    cli(*command, "eval.samples=1", "eval.max_tokens=4")
    tiny.save(tmp_path / "own")
    cli("resume=true")
    tiny.save(tmp_path / "own", seed=1)
    with pytest.raises(SystemExit, match="weights have changed"):
        cli("resume=true")


def test_an_old_and_a_new_seed_of_one_method_share_a_row(cli, tmp_path):
    old = shutil.copytree(Path(__file__).parents[1] / "stored" / "v1", tmp_path / "runs" / "old")
    new = shutil.copytree(old, tmp_path / "runs" / "new")
    today = ["estimator=reference", "sigma=l1", "trainer.max_steps=2", "eval.limit=2", "seed=1"]
    today += ["model.updates=1300"]
    (new / "config.yaml").write_text(yaml.safe_dump(with_defaults(composed(*today))))
    text = (new / "summary.json").read_text()
    (new / "summary.json").write_text(text.replace('"seed": 0', '"seed": 1'))
    methods = summary(cli("task=report", "report.runs=runs", output="table"))["methods"]
    assert [method["seeds"] for method in methods.values()] == [[0, 1], [0, 1]]


def other_value(value):
    if isinstance(value, bool):
        return str(not value).lower()
    if isinstance(value, int | float):
        return value * 2 or 1
    return 2 if value is None else "other"


ADDED = [
    *("trainer.weight_decay=0.5", "trainer.warmup_steps=2", "trainer.dataloader_drop_last=true"),
    *("trainer.log_completions=true", "trainer.save_total_limit=1", "trainer.save_strategy=no"),
    *("trainer.gradient_checkpointing=false", "trainer.disable_tqdm=true", "reward.scale=2"),
    *("model.template_kwargs.x=1", "model.attention=eager", "scorer.token_budget=16"),
]


@pytest.mark.full
def test_any_one_key_is_refused_with_the_folder_untouched_or_changes_no_weight(
    cli, small, rows_file, tmp_path
):
    command = [*small, "trainer.optim=sgd", "trainer.learning_rate=0.1", "eval=file"]
    command += [f"eval.benchmarks.file.path={rows_file}", "eval.limit=1", "eval.samples=1"]
    wanted = weights(cli(*command, output="whole") / "final")
    begun = cli(*command, "trainer.max_steps=1", output="begun")
    stored = dict(dotted(yaml.safe_load((begun / "config.yaml").read_text())))
    exceptions = {"trainer.max_steps", "output_dir", "resume", "task"}
    keys = [key for key in stored if key not in exceptions]
    # Only a free key can get as far as training, so the others are sampled.
    others = random.Random(0).sample([key for key in keys if not is_free(key)], 20)
    changes = [f"++{key}={other_value(stored[key])}" for key in [*filter(is_free, keys), *others]]
    accepted = []
    for change in [*changes, *ADDED]:
        shutil.rmtree(tmp_path / "run", ignore_errors=True)
        run = shutil.copytree(begun, tmp_path / "run")
        before, refusal = contents(run), None
        try:
            cli("resume=true", "trainer.max_steps=2", change)
        except SystemExit as stop:
            refusal = str(stop)
        if refusal:
            assert refusal.startswith("Error: "), change
            assert contents(run) == before, change
        else:
            assert weights(run / "final").allclose(wanted, atol=1e-5), change
            accepted.append(change)
    assert len(accepted) > 10
