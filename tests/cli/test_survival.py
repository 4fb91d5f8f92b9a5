import errno
import os
import resource
import signal

import pytest
from filelock import FileLock

from tests.cli.commands import finish_forked, lines, start_forked, summary, weights


def stopping_at(step, monkeypatch, *signals):
    """Have the process send itself SIGTERM, or these signals, during that step."""
    from rredcot.cli.recording import Recorder

    begin = Recorder.on_step_begin

    def signalling(self, args, state, control, **kwargs):
        begin(self, args, state, control, **kwargs)
        for number in (signals or [signal.SIGTERM]) if state.global_step + 1 == step else ():
            signal.raise_signal(number)

    monkeypatch.setattr(Recorder, "on_step_begin", signalling)


def history(run):
    prompts = [(record["step"], record["id"]) for record in lines(run / "credit.jsonl")]
    return prompts, [(line["step"], line["reward"]) for line in lines(run / "metrics.jsonl")]


def test_two_steps_and_two_more_equal_four(cli, small):
    command = [*small, "traces.every=1"]
    whole = cli(*command, "trainer.max_steps=4", output="whole")
    cli(*command)
    resumed = cli(*command, "trainer.max_steps=4", "resume=true")
    assert history(resumed) == history(whole)
    assert weights(resumed / "final").equal(weights(whole / "final"))


@pytest.mark.full
def test_sigterm_saves_and_a_resume_in_a_later_epoch_keeps_the_order(cli, small, monkeypatch):
    command = [*small, "traces.every=1", "trainer.max_steps=-1", "trainer.num_train_epochs=2"]
    whole = cli(*command, output="whole")
    stopping_at(4, monkeypatch)
    with pytest.raises(SystemExit, match="143"):
        cli(*command)
    assert [path.name for path in (whole.parent / "run").glob("checkpoint-*")] == ["checkpoint-4"]
    resumed = cli(*command, "resume=true")
    assert history(resumed) == history(whole)
    assert weights(resumed / "final").equal(weights(whole / "final"))


def test_a_used_folder_is_never_overwritten(cli, small, tmp_path, capsys):
    run = cli(*small)
    before = {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    with pytest.raises(SystemExit, match="Add resume=true"):
        cli(*small)
    for change in "sigma=centered", "seed=1", "trainer.epsilon=0.1", "segmenter.max_segments=2":
        with pytest.raises(SystemExit, match="cannot be resumed with other settings"):
            cli(*small, "resume=true", change)
    with pytest.raises(SystemExit, match="max_steps was 2 and is now -1"):
        cli("resume=true", "trainer.max_steps=-1")
    with FileLock(run / ".lock"), pytest.raises(SystemExit, match="Another run is writing"):
        cli(*small, "resume=true")
    cli(*small, "resume=true", "trainer.save_steps=1")
    assert "finished already" in capsys.readouterr().out
    assert all(path.read_bytes() == data for path, data in before.items() if path.name != ".lock")
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "config.yaml").write_text("mine")
    with pytest.raises(SystemExit, match="holds other files"):
        cli(*small, output="notes")


def test_a_run_without_checkpoints_is_not_extended_by_starting_over(cli, small):
    command = [*small, "trainer.save_strategy=no", "resume=true"]
    run = cli(*command, "trainer.max_steps=1")
    with pytest.raises(SystemExit, match="no checkpoint of its last step"):
        cli(*command)
    assert summary(run)["steps"] == 1


@pytest.mark.full
def test_a_checkpoint_that_cannot_be_written_leaves_the_earlier_ones_whole(cli, small):
    command = [*small, "trainer.save_steps=1", "trainer.save_total_limit=1"]
    whole = cli(*command, "trainer.max_steps=3", output="whole")
    run, limits = cli(*command), resource.getrlimit(resource.RLIMIT_FSIZE)
    # Room for the weights but not for the optimiser: the write fails as on a full disk.
    room = (run / "final" / "model.safetensors").stat().st_size * 3 // 2
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(SystemExit, match="checkpoint-3 could not be written"):
            cli(*command, "trainer.max_steps=3", "resume=true")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.name for path in run.rglob("checkpoint-*")] == ["checkpoint-2"]
    cli(*command, "trainer.max_steps=3", "resume=true")
    assert [path.name for path in run.rglob("checkpoint-*")] == ["checkpoint-3"]
    assert weights(run / "final").equal(weights(whole / "final"))


def test_a_full_disk_under_another_file_is_named(cli, small, monkeypatch):
    def full(*args):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr("rredcot.cli.recording.append_jsonl", full)
    with pytest.raises(SystemExit, match="The disk is full"):
        cli(*small)


# Each is killed as soon as this appears in the run's folder, and resumed.
KILL_POINTS = [
    "provenance.json",
    "eval/step-0/samples.jsonl",
    "metrics.jsonl",
    ".staging/checkpoint-2",
    "checkpoint-2",
    ".staging/checkpoint-4/model.safetensors",
    "eval/step-6/samples.jsonl",
    ".staging/checkpoint-8/optimizer.pt",
    ".staging/final",
    "eval/step-10/samples.jsonl",
]
# The run kills itself, since another process could miss a path that is there only for a moment.
KILLED_AT = """
import os, signal, sys
from rredcot.run import main

point = sys.argv.pop(1)

def kill(event, arguments):
    if event in ("open", "os.rename") and os.path.exists(point):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(kill)
main()
"""


@pytest.mark.full
def test_killed_at_ten_points_a_run_ends_with_the_weights_of_an_unbroken_one(cli, small, rows_file):
    command = [*small, "trainer.max_steps=10", "trainer.save_steps=2", "trainer.save_total_limit=2"]
    command += ["eval=file", f"eval.benchmarks.file.path={rows_file}", "eval.every=3"]
    command += ["traces.every=1", "trainer.lr_scheduler_type=cosine"]
    whole = cli(*command, output="whole")
    run = whole.parent / "run"
    command += ["resume=true", f"output_dir={run}"]
    (run.parent / "killed_at.py").write_text(KILLED_AT)
    for point in KILL_POINTS:
        process = start_forked(run / point, *command, module="killed_at")
        process.join()
        assert process.exitcode == -signal.SIGKILL, point
    finish_forked(*command)
    assert weights(run / "final").equal(weights(whole / "final"))
    assert history(run) == history(whole)
    assert lines(run / "evaluations.jsonl") == lines(whole / "evaluations.jsonl")
    assert summary(run)["steps"] == 10
