"""A vLLM server that starts with a run, and ends with it however the run ends."""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit
from urllib.request import getproxies

import requests as http

from rredcot.errors import RredcotError

LOOPBACK = "127.0.0.1"
# `vllm serve` is the same, but fails in the community's CPU build.
_API_SERVER = "vllm.entrypoints.openai.api_server"
_STOP_SECONDS = 15
_ENVIRONMENT = {
    # These two open the endpoints that pause the server and replace its weights.
    "VLLM_SERVER_DEV_MODE": "1",
    "VLLM_ALLOW_RUNTIME_LORA_UPDATING": "1",
    "VLLM_LOGGING_LEVEL": "INFO",  # It writes to a file.
}
# Runs its arguments, and kills its process group once its input closes. The trainer holds the
# other end, so not even a `kill -9` of the trainer leaves a server on the GPUs.
# The watcher ignores SIGTERM, which Slurm may send to every process of a job.
_UNTIL_INPUT_CLOSES = 'exec 3<&0; (trap "" TERM; read _ <&3; kill -KILL 0) & exec "$@"'
# What makes a process one of the trainer's ranks, which the server is not.
_OF_RANKS = ("RANK", "LOCAL_", "WORLD_SIZE", "MASTER_", "TORCHELASTIC_", "OMP_NUM_THREADS")


@contextmanager
def serving(
    arguments: Mapping[str, Any], gpus: list[str], output: Path, host: str = LOOPBACK
) -> Iterator[str]:
    """Start a server with these arguments of vLLM's, listening on `host`, and yield its URL."""
    os.environ.setdefault("VLLM_HOST_IP", LOOPBACK)  # For its workers, and for the weights.
    os.environ.setdefault("VLLM_USE_FLASHINFER_SAMPLER", "0")  # Its warm-up needs nvcc.
    port = free_port()
    url = f"http://{host}:{port}"
    bypass_proxy(url)
    flags = _flags({**arguments, "host": host, "port": port})
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_OF_RANKS)}
    environment |= _ENVIRONMENT | {"CUDA_VISIBLE_DEVICES": ",".join(gpus)}
    with (
        output.open("ab") as file,
        subprocess.Popen(
            ["sh", "-c", _UNTIL_INPUT_CLOSES, "sh", sys.executable, "-m", _API_SERVER, *flags],
            stdin=subprocess.PIPE,
            stdout=file,
            stderr=file,
            env=environment,
            start_new_session=True,  # Ctrl-C must not end it before the step is saved.
        ) as server,
    ):
        try:
            while not is_up(url):
                if server.poll() is not None:
                    raise RredcotError(f"The vLLM server did not start. {output} says why.")
                time.sleep(0.5)
            yield url
        finally:
            server.terminate()
            with suppress(subprocess.TimeoutExpired):
                server.wait(_STOP_SECONDS)


def bypass_proxy(url: str) -> None:
    """Clusters often set `http_proxy`, and the proxy could not reach this server."""
    earlier = getproxies().get("no", "")
    if earlier != "*":  # It means all hosts only when it stands alone.
        os.environ["no_proxy"] = f"{earlier},{urlsplit(url).hostname}"


def is_up(url: str) -> bool:
    try:
        return http.get(f"{url}/health", timeout=60).ok
    except http.RequestException:
        return False


def _flags(arguments: Mapping[str, Any]) -> list[str]:
    flags = []
    for key, value in arguments.items():
        name = key.replace("_", "-")
        if isinstance(value, bool):
            flags.append(f"--{name}" if value else f"--no-{name}")
        elif value is not None:
            flags += [f"--{name}", json.dumps(value) if isinstance(value, dict) else str(value)]
    return flags


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        return probe.getsockname()[1]
