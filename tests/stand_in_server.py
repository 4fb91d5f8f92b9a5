"""A loopback server that answers TRL's asynchronous trainer as vLLM would, with scripted tokens."""

import json
import math
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

METRICS = """
vllm:cache_config_info{kv_cache_size_tokens="100000000"} 1
vllm:kv_cache_usage_perc{} 0
vllm:num_requests_waiting{} 0
"""


class Server(ThreadingHTTPServer):
    request_queue_size = 512
    is_dead = False  # If it is set, each connection is closed unanswered.


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        config = {
            "lora_config": {"max_lora_rank": 64, "max_loras": 64},
            "parallel_config": {"data_parallel_size": 1},
            "model_config": {"logprobs_mode": "processed_logprobs"},
        }
        pages = {
            "/metrics": METRICS,
            "/server_info": {"vllm_config": config},
            "/v1/models": {"data": [{"id": self.server.model, "max_model_len": 4096}]},
        }
        self.send(pages.get(self.path.partition("?")[0], {}))

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)) or "{}")
        if self.path != "/v1/completions":
            return self.send({})
        self.server.requests.append(request)
        wanted = self.server.reply(request)
        ids = wanted[: request["max_tokens"]]
        # A model with small random weights gives each token about the same probability.
        logp = -math.log(self.server.vocabulary)
        tops = [{f"token_id:{each}": logp for each in (token, 7, 8)} for token in ids]
        choice = {
            "token_ids": ids,
            "finish_reason": "stop" if ids == wanted else "length",
            "logprobs": {"token_logprobs": [logp] * len(ids), "top_logprobs": tops},
        }
        return self.send({"choices": [choice]})

    def send(self, page):
        if not self.server.is_dead:
            self.send_response(200)
            self.send_header("Content-Type", "application/json")
            self.end_headers()
            self.wfile.write((page if isinstance(page, str) else json.dumps(page)).encode())

    def log_message(self, *_):
        pass


@contextmanager
def stand_in_server(model, reply, vocabulary=352):
    """`reply(request)` gives a completion's ids, and may take its time. `model` is its name."""
    with Server(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.model, server.vocabulary = str(model), vocabulary
        server.reply, server.requests = reply, []
        server.handle_error = lambda *_: None  # The trainer leaves requests behind as it ends.
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
