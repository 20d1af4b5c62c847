"""A stand-in for Hugging Face on loopback, and a process of ours that talks to it."""

import hashlib
import io
import os
from contextlib import redirect_stderr, redirect_stdout
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path


class Hub(ThreadingHTTPServer):
    """Serves one model. Its `commits` are folders by their hashes, with the latest last."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.commits = {}
        self.refuses = False
        self.is_down = False
        self.requests = 0

    def commit(self, folder):
        self.commits[hashlib.sha1(str(folder).encode()).hexdigest()] = Path(folder)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.wfile.write(self.do_HEAD())

    def do_HEAD(self):
        hub = self.server
        hub.requests += 1
        if hub.is_down:
            return self.answer(503, {})
        if hub.refuses:
            return self.answer(401, {"X-Error-Code": "RepoNotFound"})
        revision, _, name = self.path.partition("/resolve/")[2].partition("/")
        commit = revision if revision in hub.commits else list(hub.commits)[-1]
        file = hub.commits[commit] / name
        if not file.is_file():
            return self.answer(404, {"X-Error-Code": "EntryNotFound", "X-Repo-Commit": commit})
        content = file.read_bytes()
        return self.answer(200, {"X-Repo-Commit": commit, "ETag": hashlib.sha256(content).hexdigest()}, content)

    def answer(self, status, headers, content=b""):
        self.send_response(status)
        for name, value in {**headers, "Content-Length": str(len(content))}.items():
            self.send_header(name, value)
        self.end_headers()
        return content

    def log_message(self, *_):
        pass


def start_client(variables, folder):
    """The hub's client reads its settings once, on import, so it gets a process of its own."""
    os.environ.update(variables)
    os.chdir(folder)


def command(line):
    """What the `tailmargin` command prints, and its warnings."""
    from tailmargin.cli import main

    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            main(line.split())
        except SystemExit as error:
            raise AssertionError(error.code) from None
    return out.getvalue(), err.getvalue()


def sweep_job(line):
    """What one job of a new launch of a sweep says."""
    from helpers import forget, job

    forget()
    with redirect_stderr(io.StringIO()) as err:
        job(Path("run").absolute(), *line.split(), sweep="s")
    return err.getvalue()
