"""A loopback server that speaks the OpenAI chat API and misbehaves on request."""

import json
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread


class Server(ThreadingHTTPServer):
    request_queue_size = 64


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        request["text"] = request["messages"][0]["content"]
        request["authorization"] = self.headers["Authorization"]
        self.server.requests.append(request)
        reply = self.server.respond(request)
        if isinstance(reply, tuple):
            self.send(*reply)
        else:
            choices = [{"message": {"content": text}, "finish_reason": "stop"} for text in reply]
            self.send(200, json.dumps({"choices": choices}))

    def send(self, status, body):
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Retry-After-Ms", "1")
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass


@contextmanager
def chat_server(respond):
    """`server.respond(request)` returns a list of replies, or a raw (status, body)."""
    with Server(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}/v1"
        server.respond, server.requests = respond, []
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
