"""vLLM's API server on a free loopback port, for the tests that need a real server."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from http.client import HTTPConnection

OFFLINE_ON_CPU = {
    "VLLM_CPU_KVCACHE_SPACE": "1",
    "VLLM_HOST_IP": "127.0.0.1",
    "GLOO_SOCKET_IFNAME": "lo",
    "VLLM_NO_USAGE_STATS": "1",
    "HF_HUB_OFFLINE": "1",
}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def vllm_server(model, *options, log, timeout=600):
    """Serve the folder `model` and yield `http://127.0.0.1:<port>`. Output goes to `log`."""
    port = free_port()
    # vllm-cpu's `vllm serve` fails at once: it looks up the version of a package named `vllm`.
    command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server", "--model", model]
    command += ["--enforce-eager", "--host", "127.0.0.1", "--port", str(port), *options]
    with log.open("wb") as output:
        # In a group of its own, so that its workers can be stopped with it.
        server = subprocess.Popen(
            command, env=os.environ | OFFLINE_ON_CPU, stdout=output, stderr=output, process_group=0
        )
    try:
        deadline = time.monotonic() + timeout
        while not _healthy(port):
            if server.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"vLLM did not start:\n{log.read_text()[-4000:]}")
            time.sleep(0.5)
        yield f"http://127.0.0.1:{port}"
    finally:
        server.terminate()
        with suppress(subprocess.TimeoutExpired):
            server.wait(30)
        with suppress(ProcessLookupError):
            os.killpg(server.pid, signal.SIGKILL)
        server.wait()


def _healthy(port):
    connection = HTTPConnection("127.0.0.1", port, timeout=5)
    try:
        connection.request("GET", "/health")
        return connection.getresponse().status == 200
    except OSError:
        return False
    finally:
        connection.close()
