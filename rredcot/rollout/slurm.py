"""Under Slurm, the job's last task runs the vLLM server for the main rank.

They may be on different nodes, so they talk through files in submitit's folder. If a rank fails
or is stopped, Slurm kills all tasks, and the server ends with its own.
"""

import logging
import os
import socket
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from submitit import JobEnvironment
from submitit.core.utils import JobPaths

from rredcot.errors import RredcotError
from rredcot.files import read_json, write_json
from rredcot.rollout.server import LOOPBACK, bypass_proxy, serving

log = logging.getLogger(__name__)


def ask_for_server(arguments: dict[str, Any], output: Path) -> str:
    """On the main rank, have the server started, and return its URL."""
    write_json(_file("request"), [arguments, str(output)])
    _wait_for(_file("reply"))
    reply = read_json(_file("reply"))
    if "error" in reply:
        raise RredcotError(reply["error"])
    bypass_proxy(reply["url"])
    os.environ["VLLM_HOST_IP"] = _address_seen_from(-1)  # The server connects here for weights.
    if JobEnvironment().num_nodes > 1:
        log.warning(
            "The vLLM server at %s has no authentication. Whoever can reach that address can "
            "sample from it, stop it and replace its weights.",
            reply["url"],
        )
    return reply["url"]


def stand_by(gpus: list[str] | None) -> None:
    """In a task that is no rank, wait for the main rank to finish. Given `gpus`, serve on them."""
    request, finished = _file("request"), _main_result()
    with ExitStack() as stack:
        if gpus is not None and _wait_for(request, finished) == request:
            arguments, output = read_json(request)
            server = serving(arguments, gpus, Path(output), _address_seen_from(0))
            try:
                reply = {"url": stack.enter_context(server)}
            except RredcotError as error:  # The launcher shows only the main rank's errors.
                reply = {"error": str(error)}
            write_json(_file("reply"), reply)
        # Also if the server dies: the ranks notice, and must have time to save.
        _wait_for(finished)


def _address_seen_from(node: int) -> str:
    """Return the address by which that node of the job reaches this one."""
    nodes = JobEnvironment().hostnames
    if len(nodes) == 1:
        return LOOPBACK
    # This node's own name may stand for a loopback address.
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        probe.connect((nodes[node], 1))  # It picks a route, and sends nothing.
        return probe.getsockname()[0]


def _main_result() -> Path:
    job = JobEnvironment()
    return JobPaths(job.paths.folder, job.job_id, task_id=0).result_pickle


def _file(name: str) -> Path:
    """A requeued job must not find the files of its last start."""
    return _main_result().with_suffix(f".{name}-{os.getenv('SLURM_RESTART_COUNT', 0)}.json")


def _wait_for(*files: Path) -> Path:
    while True:
        for file in files:
            if file.exists():
                return file
        time.sleep(1)
