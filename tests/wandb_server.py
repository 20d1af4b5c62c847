"""A stand-in for wandb's service on loopback, with just the calls that wandb's own client makes of it."""

import gzip
import json
import re
import threading
from collections import defaultdict
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class StandIn(ThreadingHTTPServer):
    """`runs` holds what has arrived, by run id, and `received` all bytes. `commands` wait for `wandb agent`."""

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.commands, self.lock = f"http://127.0.0.1:{self.server_port}", [], threading.Lock()
        self.runs = defaultdict(lambda: {"lines": {}, "summary": {}, "config": {}, "exits": []})
        self.received = b""
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def stop(self):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, address):
        """Clients are killed in mid-request."""

    def history(self, run_id):
        with self.lock:
            return [row for _, row in sorted(self.runs[run_id]["lines"].items())]

    def graphql(self, operation, given):
        project = {"name": given.get("project") or "p", "entity": {"name": "team"}}
        if operation == "UpsertBucket":
            run_id = given.get("name") or given["id"]
            run = self.runs[run_id]
            run.update({key: value for key, value in given.items() if value is not None and key != "config"})
            run["config"].update({key: item["value"] for key, item in json.loads(given.get("config") or "{}").items()})
            bucket = {"id": run_id, "name": run_id, "displayName": run.get("displayName"), "project": project}
            return {"upsertBucket": {"bucket": {**bucket, "sweepName": run.get("sweep")}, "inserted": True}}
        if operation == "RunResumeStatus":
            return {"model": {**project, "id": "p", "bucket": self._resumable(given["name"])}}
        if operation == "CreateRunFiles":
            files = [{"name": name, "uploadUrl": f"{self.url}/upload"} for name in given["files"]]
            return {"createRunFiles": {"runID": given["run"], "uploadHeaders": [], "files": files}}
        if operation == "CreateArtifact":
            artifact = {"id": "a", "state": "COMMITTED", "artifactSequence": {"latestArtifact": None}}
            return {"createArtifact": {"artifact": artifact}}
        if operation == "Heartbeat":
            commands, self.commands = self.commands, []
            return {"agentHeartbeat": {"agent": {"id": "agent"}, "commands": json.dumps(commands)}}
        return {
            "viewer": {"id": "u", "entity": "team", "username": "user", "flags": "{}", "teams": {"edges": []}},
            "serverInfo": {"features": []},
            "project": {
                "artifact": None,
                "run": {"stopped": False},
                "sweep": {"id": "s", "name": "s", "state": "RUNNING", "config": "{}", "runs": {"edges": []}},
            },
            "createAgent": {"agent": {"id": "agent"}},
        }

    def _resumable(self, run_id):
        if run_id not in self.runs:
            return None
        run = self.runs[run_id]
        tail = [json.dumps(row) for _, row in sorted(run["lines"].items())[-1:]]
        return {
            **{"id": run_id, "name": run_id, "tags": run.get("tags") or [], "wandbConfig": '{"t": 1}'},
            **{"config": "{}", "summaryMetrics": json.dumps(run["summary"]), "historyTail": json.dumps(tail)},
            **{"historyLineCount": len(run["lines"]), "eventsLineCount": 0, "logLineCount": 0, "eventsTail": "[]"},
        }

    def stream(self, run_id, body):
        run, files = self.runs[run_id], body.get("files") or {}
        if history := files.get("wandb-history.jsonl"):
            run["lines"].update(enumerate(map(json.loads, history["content"]), history["offset"]))
        if summary := files.get("wandb-summary.json"):
            run["summary"] = json.loads(summary["content"][-1])
        if body.get("complete"):
            run["exits"].append(body["exitcode"])
        return {"exitcode": None, "limits": {}}


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        content, answer = self.rfile.read(int(self.headers.get("Content-Length", 0))), {}
        with suppress(gzip.BadGzipFile):
            content = gzip.decompress(content)
        with self.server.lock:
            self.server.received += content
            if self.path.endswith("/file_stream"):
                answer = self.server.stream(self.path.split("/")[-2], json.loads(content))
            elif self.path == "/graphql":
                body = json.loads(content)
                operation = re.search(r"(?:query|mutation) +(\w*)", body["query"])[1]
                answer = {"data": self.server.graphql(operation, body.get("variables") or {})}
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    do_PUT = do_POST

    def log_message(self, *_):
        pass
