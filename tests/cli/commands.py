"""Running the command line as a user does, and reading what it wrote."""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import NamedTemporaryFile

import torch
from safetensors.torch import load_file

from tests.forks import start_forked
from tests.vllm_server import free_port

ROOT = Path(__file__).parents[2]
RREDCOT = [sys.executable, "-m", "rredcot.run"]
# `env` for a fresh interpreter that samples with transformers.
WITHOUT_VLLM = {"PYTHONPATH": os.pathsep.join(map(str, [ROOT, ROOT / "tests" / "without_vllm"]))}
ROWS = [
    {
        "id": f"q{i}",
        "problem": f"What is {i} + 3?",
        "answer": str(i + 3),
        "solution": f"Add {i} and 3. That gives {i + 3}.",
        "completion": f"First add {i} and 3.\nWait, check it.\nSo.\n\\boxed{{{i + 3 + i % 2}}}",
    }
    for i in range(6)
]


def start(*arguments, program=RREDCOT, env=(), **options):
    environment = (
        os.environ
        | {"PYTHONPATH": os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))}
        | dict(env)
    )
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    command = [*program, *map(str, arguments)]
    return subprocess.Popen(command, env=environment, text=True, **pipes | options)


def finish(*arguments, code=0, **options):
    """Return the output of a command that ends with `code`."""
    with start(*arguments, **options) as process:
        try:
            output, _ = process.communicate(timeout=900)
        finally:
            process.kill()
    assert process.returncode == code, output[-6000:]
    return output


def finish_forked(*arguments, ranks=1, code=0, env=(), **options):
    """Return the output of a forked command that ends with `code` on each of its ranks."""
    environments = [{}]
    if ranks > 1:
        shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
        shared |= {"WORLD_SIZE": str(ranks), "LOCAL_WORLD_SIZE": str(ranks)}
        environments = [shared | {"RANK": str(i), "LOCAL_RANK": str(i)} for i in range(ranks)]
    with NamedTemporaryFile("r", errors="replace") as log:
        processes = [
            start_forked(*arguments, env=own | dict(env), log=log.name, **options)
            for own in environments
        ]
        try:
            for process in processes:
                process.join(900)
                assert process.exitcode == code, log.read()[-6000:]
        finally:
            for process in processes:
                process.kill()
        return log.read()


def two_ranks(*program):
    address = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    return [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *address, *program]


def lines(path):
    return [json.loads(line) for line in path.read_text(encoding="utf-8").split("\n")[:-1]]


def summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def weights(folder):
    tensors = load_file(folder / "model.safetensors")
    return torch.cat([tensors[name].flatten() for name in sorted(tensors)])


def wandb_runs(folder):
    """Return what each offline W&B run below `folder` recorded."""
    from wandb.proto.wandb_internal_pb2 import Record

    runs = []
    for path in sorted(folder.rglob("*.wandb")):
        run = {"history": [], "exit": None}
        for data in _records(path.read_bytes()):
            record = Record.FromString(data)
            kind = record.WhichOneof("record_type")
            if kind == "run":
                config = {
                    item.key: json.loads(item.value_json) for item in record.run.config.update
                }
                run |= {"id": record.run.run_id, "group": record.run.run_group, "config": config}
                run["name"] = record.run.display_name
            elif kind == "config":
                updates = record.config.update
                run["config"] |= {
                    i.key or i.nested_key[0]: json.loads(i.value_json) for i in updates
                }
            elif kind == "history":
                items = record.history.item
                run["history"].append(
                    {i.key or i.nested_key[0]: json.loads(i.value_json) for i in items}
                )
            elif kind == "exit":
                run["exit"] = record.exit.exit_code
        runs.append(run)
    return runs


def _records(data):
    """A .wandb file is a LevelDB log: 32 KiB blocks of chunks with 7-byte headers."""
    position, record = 7, b""
    while position + 7 <= len(data):
        if (room := -position % 32768) and room < 7:
            position += room
            continue
        length, kind = (
            int.from_bytes(data[position + 4 : position + 6], "little"),
            data[position + 6],
        )
        record += data[position + 7 : position + 7 + length]
        position += 7 + length
        if kind in (1, 4):  # A whole record, or the last part of one.
            yield record
            record = b""
