"""Downloads, against a server on loopback."""

import hashlib
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import morec
from morec.data import download
from morec.data.collect import collect
from morec.data.files import write_arrays
from morec.tasks import TASKS

NAME = "hopper-medium-v2"


class Host(BaseHTTPRequestHandler):
    """Answers each request as the next word of the server's script says."""

    def do_GET(self):
        self.server.requests.append(self.path)
        act, body = self.server.script.pop(0), self.server.body
        if act == "stall":
            return threading.Event().wait(0.6)
        body = b"<html>Quota exceeded</html>" if act == "page" else body
        first = int(self.headers["Range"][len("bytes=") : -1]) if act in ("rest", "slow") else 0
        self.server.firsts.append(first)
        body = body[first:]
        self.send_response(act if isinstance(act, int) else 206 if first else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        if act != "slow":
            return self.wfile.write(body[: len(body) // 2] if act == "cut" else body)
        with suppress(ConnectionError):
            for start in range(0, len(body), 1000):
                self.wfile.write(body[start : start + 1000])
                threading.Event().wait(0.1)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    write_arrays(tmp_path / "source.hdf5", collect(NAME, 50))
    host = ThreadingHTTPServer(("127.0.0.1", 0), Host)
    host.body, host.requests, host.script = (tmp_path / "source.hdf5").read_bytes(), [], []
    host.firsts = []
    monkeypatch.setattr(download, "CHUNK", 100)
    host.url = f"http://127.0.0.1:{host.server_port}"
    monkeypatch.setattr(download, "HOSTS", {"d4rl": [f"{host.url}/first", f"{host.url}/mirror"]})
    monkeypatch.setattr("time.sleep", lambda seconds: None)
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.3)
    monkeypatch.setitem(download.CHECKSUMS, NAME, f"sha256:{hashlib.sha256(host.body).hexdigest()}")
    monkeypatch.setenv("D4RL_DATASET_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("MOREC_OFFLINE")
    monkeypatch.delenv("MOREC_MIRROR", raising=False)
    host.cached = tmp_path / "cache" / "hopper_medium-v2.hdf5"
    threading.Thread(target=host.serve_forever, args=(0.01,), daemon=True).start()
    yield host
    host.shutdown()
    host.server_close()


@pytest.mark.parametrize(
    ("script", "last_host"),
    [
        (["good"], "first"),
        (["cut", "good"], "first"),
        (["stall", 503, "good"], "first"),
        ([403, 403, 403, "good"], "mirror"),
        (["page", "page", "page", "good"], "mirror"),
    ],
)
def test_download_recovers_and_is_then_cached(server, capsys, script, last_host):
    server.script = list(script)
    assert morec.load_dataset(NAME).kind == "published"
    assert "100%" in capsys.readouterr().err
    assert (
        len(morec.load_dataset(NAME)) == 50
        and morec.load_dataset(server.cached).kind == "published"
    )
    assert len(server.requests) == len(script)
    assert server.requests[-1] == f"/{last_host}/hopper_medium-v2.hdf5"


def test_a_stale_partial_file_is_replaced_only_by_a_good_one(server):
    server.cached.parent.mkdir()
    server.cached.write_bytes(server.body[:100])
    server.script = [403, 403, 403, "cut", "cut", "page"]
    with pytest.raises(
        morec.MorecError, match=f"(?s)HTTP 403.*checksum.*put it at {server.cached}"
    ):
        morec.load_dataset(NAME)
    assert [path.read_bytes() for path in server.cached.parent.glob("*.hdf5")] == [
        server.body[:100]
    ]
    server.script = ["good"]
    morec.load_dataset(NAME)
    assert server.cached.read_bytes() == server.body
    assert server.cached.stat().st_mode & 0o044 == server.cached.parent.stat().st_mode & 0o044


@pytest.mark.parametrize("script", [["cut", "rest"], ["slow", "rest"]], ids=["cut", "slow"])
def test_a_download_goes_on_where_it_stopped_and_leaves_a_slow_host(server, script):
    server.script = list(script)
    assert morec.load_dataset(NAME).kind == "published"
    assert server.firsts[0] == 0 < server.firsts[1] < len(server.body)
    assert ("mirror" in server.requests[1]) == ("slow" in script)


def test_a_later_command_goes_on_with_a_download_that_failed(server):
    server.script = ["cut", *[503] * 5]
    with pytest.raises(morec.MorecError, match="HTTP 503"):
        morec.load_dataset(NAME)
    server.script = ["rest"]
    assert morec.load_dataset(NAME).kind == "published" and server.firsts[-1] > 0


def test_own_mirror_replaces_the_hosts(server, monkeypatch):
    monkeypatch.setenv("MOREC_MIRROR", f"{server.url}/own/")
    server.script = ["good"]
    morec.load_dataset(NAME)
    assert server.requests == ["/own/hopper_medium-v2.hdf5"]


def test_offline_never_connects_and_regenerates_only_random_tasks(server, monkeypatch, capsys):
    with pytest.raises(morec.MorecError, match=r"offline.*put it at"):
        morec.load_dataset(NAME, offline=True)
    monkeypatch.setenv("MOREC_OFFLINE", "1")
    data = morec.load_dataset("walker2d-random-v2", regenerated_rows=100)
    assert (len(data), data.kind, server.requests) == (100, "regenerated", [])
    assert "regenerated" in capsys.readouterr().err
    assert not server.cached.parent.exists()  # D4RL's cache holds only D4RL's files


def test_every_task_has_a_checksum_and_an_address(monkeypatch):
    monkeypatch.delenv("MOREC_MIRROR", raising=False)
    assert set(download.CHECKSUMS) == set(TASKS)
    [url] = download.urls(TASKS["Hopper-v3-M"])
    assert url.endswith("/v2/Hopper-v3/Hopper-v3-medium-1000-train-noise.npz")
