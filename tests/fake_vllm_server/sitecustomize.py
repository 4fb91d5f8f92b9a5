"""With this folder on `PYTHONPATH`, the command that starts vLLM's server starts a stand-in."""

import os
import sys
from argparse import ArgumentParser
from itertools import count

if "vllm.entrypoints.openai.api_server" in sys.orig_argv:
    from tests.stand_in_server import Handler, Server

    if os.getenv("TEST_SERVER_FAILS"):
        print("no memory", flush=True)
        os._exit(1)
    parser = ArgumentParser(allow_abbrev=False)
    for flag in "--host", "--port", "--model":
        parser.add_argument(flag)
    given, _ = parser.parse_known_args(sys.orig_argv)
    server, numbers = Server((given.host, int(given.port)), Handler), count()
    server.model, server.vocabulary, server.requests = given.model, 352, []
    server.reply = lambda _: [50 + next(numbers) % 7] * 64
    gpus, node = os.environ["CUDA_VISIBLE_DEVICES"], os.getenv("SLURM_NODEID")
    print(f"pid={os.getpid()} host={given.host} gpus={gpus} node={node}", flush=True)
    server.serve_forever()
