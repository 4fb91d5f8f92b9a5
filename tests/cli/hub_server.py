"""A loopback stand-in for as much of the Hugging Face Hub as an upload uses."""

import base64
import json
from contextlib import contextmanager
from http.server import ThreadingHTTPServer
from threading import Thread

from tests.evaluation import chat_server

TOKEN = "hf_" + "w" * 34


class Handler(chat_server.Handler):
    """The user `me` may write. `server.repos` holds each repository's `private` and `files`."""

    def do_GET(self):
        name = self.path.removeprefix("/api/models/").partition("?")[0]
        if name not in self.server.repos:
            return self.send(404, '{"error": "Repository not found"}')
        repo = self.server.repos[name]
        siblings = [{"rfilename": file} for file in repo["files"]]
        about = {"id": name, "private": repo["private"], "siblings": siblings}
        return self.send(200, json.dumps(about))

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if self.path == "/api/validate-yaml":
            return self.send(200, "{}")
        if self.headers["Authorization"] != f"Bearer {TOKEN}":
            return self.send(401, '{"error": "Invalid username or password."}')
        if self.path == "/api/repos/create":
            return self.create(json.loads(body))
        name, action, _ = self.path.removeprefix("/api/models/").rsplit("/", 2)
        if action == "preupload":  # All go into the commit itself, so no storage service is needed.
            mode = {"uploadMode": "regular", "shouldIgnore": False}
            files = [file | mode for file in json.loads(body)["files"]]
            return self.send(200, json.dumps({"files": files}))
        if self.server.is_full:
            return self.send(403, '{"error": "Storage limit reached"}')
        for line in map(json.loads, body.splitlines()):
            if line["key"] == "file":
                content = base64.b64decode(line["value"]["content"])
                self.server.repos[name]["files"][line["value"]["path"]] = content
        commit = {"commitUrl": f"{self.server.url}/{name}/commit/{'a' * 40}", "commitOid": "a" * 40}
        return self.send(200, json.dumps(commit))

    def create(self, request):
        name = f"{request['organization'] or 'me'}/{request['name']}"
        if not name.startswith("me/"):
            return self.send(403, '{"error": "You have no rights in this namespace"}')
        status = 409 if name in self.server.repos else 200
        repo = {"private": request.get("visibility") == "private", "files": {".gitattributes": b""}}
        self.server.repos.setdefault(name, repo)
        return self.send(status, json.dumps({"url": f"{self.server.url}/{name}"}))


@contextmanager
def hub_server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.repos, server.is_full = {}, False
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
