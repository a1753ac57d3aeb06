"""The named networks, and fetching those that no package ships."""

import functools
import hashlib
import http.server
import threading

import pytest
from helpers.support import CLEAN, INPUTS, named

from experiments.tables import attributes
from pignn_lightning import InputError
from pignn_lightning.formats.inp import catalog

DIGEST = hashlib.sha256(CLEAN.read_bytes()).hexdigest()


@pytest.mark.parametrize(
    ("name", "counts", "degree"),
    [
        ("hanoi", (32, 68, 1, 13), (2, 4.25, 8)),
        ("fossolo", (37, 116, 1, 8), (2, 6.27, 8)),
        ("pescara", (71, 198, 3, 20), (2, 5.58, 10)),  # the paper prints 5.52, but 2 · 198 / 71 is 5.58
        ("l_town_c", (93, 218, 1, 20), (2, 4.69, 8)),
        ("zhijiang", (114, 328, 1, 24), (2, 5.75, 8)),
    ],
)
def test_table_2(name, counts, degree):
    found = attributes(named(name))
    assert (found["nodes"], found["links"], found["reservoirs"], found["diameter"]) == counts
    assert found["degree"] == pytest.approx(degree, abs=0.005)


def test_the_papers_loading():
    assert named("hanoi").demands.sum() == pytest.approx(19940 / 3600 / 3.6, rel=1e-4)
    assert named("zhijiang").reservoir_heads.tolist() == [55]
    area_c = named("l_town_c")
    assert (area_c.reservoir_names, area_c.reservoir_heads.tolist(), area_c.demand_multiplier) == (["T1"], [200], 5)


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("PIGNN_CACHE", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("PIGNN_NETWORK_PATH", raising=False)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=INPUTS)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.01,), daemon=True).start()
        running.address = f"http://127.0.0.1:{running.server_port}"
        yield running
        running.shutdown()


def stop(server):
    server.shutdown()
    server.server_close()


def test_a_download_is_cached(server):
    url = f"{server.address}/clean.inp"
    assert catalog.load("loop", url=url, sha256=DIGEST).junction_names == ["A", "B", "C"]
    stop(server)
    assert catalog.fetch(url, DIGEST).read_bytes() == CLEAN.read_bytes()


def test_a_wrong_download_is_not_kept(server, tmp_path):
    with pytest.raises(InputError, match="wrong hash"):
        catalog.fetch(f"{server.address}/no-units.inp", DIGEST)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_offline_the_error_says_what_to_do(server, tmp_path):
    stop(server)
    with pytest.raises(InputError) as error:
        catalog.fetch(f"{server.address}/clean.inp", DIGEST)
    for part in ("clean.inp is missing", server.address, str(tmp_path), "PIGNN_NETWORK_PATH", "hanoi, fossolo"):
        assert part in str(error.value)


def test_the_search_path_comes_first_and_is_checked(server, monkeypatch):
    stop(server)
    monkeypatch.setenv("PIGNN_NETWORK_PATH", str(INPUTS))
    assert catalog.fetch(f"{server.address}/clean.inp", DIGEST) == CLEAN
    with pytest.raises(InputError, match="not the published file"):
        catalog.fetch(f"{server.address}/no-units.inp", DIGEST)
