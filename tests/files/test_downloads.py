"""The well-log is fetched, checked and cached. An invented file on a local server stands for it."""

import hashlib
import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pandas as pd
import pytest

import kalmanlib as kl
from kalmanlib._cli.main import main
from kalmanlib._files import downloads

VALUES = [100_000.5 + 13 * (t * t % 7) + 900 * (t >= 15) for t in range(30)]
CONTENT = json.dumps({"series": [{"raw": VALUES}]}).encode()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        if self.server.status:
            self.send_response(self.server.status)
            self.send_header("Content-Length", str(len(CONTENT)))
            self.end_headers()
            self.wfile.write(self.server.body)

    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.status, server.body = 0, 200, CONTENT
        server.url = f"http://127.0.0.1:{server.server_port}/well_log.json"
        server.saved = tmp_path / "cache" / "datasets" / "well_log.json"
        invented = {"url": server.url, "sha256": hashlib.sha256(CONTENT).hexdigest()}
        source = downloads.SOURCES["well_log"]._replace(**invented)
        monkeypatch.setitem(downloads.SOURCES, "well_log", source)
        monkeypatch.setenv("KALMANLIB_CACHE_DIR", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "*")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def assert_loads():
    table = kl.load_dataset("well_log")
    expected = pd.DataFrame({"response": VALUES}, pd.RangeIndex(30, name="t"))
    pd.testing.assert_frame_equal(table, expected, check_exact=True)
    assert "Turing Change Point Dataset" in table.attrs["origin"]


def test_it_is_fetched_once(server):
    kl.load_dataset("nile")
    assert server.requests == 0
    assert_loads()
    assert_loads()
    assert server.requests == 1 and server.saved.read_bytes() == CONTENT


@pytest.mark.parametrize(("suffix", "requests"), [(".json", 2), (".csv", 1)])
def test_a_damaged_copy_is_replaced(server, suffix, requests):
    assert_loads()
    path = server.saved.with_suffix(suffix)
    path.write_bytes(path.read_bytes().replace(b"100", b"700"))
    assert_loads()
    assert server.requests == requests


@pytest.mark.parametrize(
    ("status", "body", "reason"),
    [
        (200, CONTENT.replace(b"100", b"700"), "another hash"),
        (200, CONTENT[:50], "another hash"),
        (404, b"", "Not Found"),
        (None, b"", "closed connection"),
    ],
    ids=["changed", "cut short", "gone", "no answer"],
)
def test_a_failure_keeps_nothing_and_says_what_to_do(server, status, body, reason):
    server.status, server.body = status, body
    with pytest.raises(ValueError, match=reason) as failure:
        kl.load_dataset("well_log")
    assert server.url in str(failure.value) and str(server.saved) in str(failure.value)
    assert not list(server.saved.parent.iterdir())
    server.saved.write_text("the wrong download")
    with pytest.raises(ValueError, match="there now has another hash"):
        kl.load_dataset("well_log")
    assert server.saved.read_text() == "the wrong download"
    server.saved.write_bytes(CONTENT)
    assert_loads()
    assert server.requests == 2


def test_a_cache_that_cannot_be_written_is_still_read(server, tmp_path, monkeypatch):
    assert_loads()
    monkeypatch.setattr(downloads, "writable_folder", lambda name: tmp_path)
    assert_loads()
    assert server.requests == 1


def test_the_example_of_the_command_line(server, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("KALMANLIB_COMPILE", "never")
    command = ["filter", "--example", "well_log", "--classical", "-o", str(tmp_path / "out.csv")]
    server.status = 404
    assert main(command) == 1 and server.url in capsys.readouterr().err
    server.status = 200
    assert main(command) == 0
    assert "30 rows of response, 0 to 29" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out.csv")["state_1"][0] == pytest.approx(VALUES[0])
