"""The calls behind the dashboard, and its download links, without a browser."""

import pytest

from tests.docs.pages import SALES
from tests.support.cluster import wait_until
from yamafs.gateway.calls import CALLS, PREVIEW_BYTES


def call(gateway, name, token=None, **arguments):
    return gateway.request("POST", f"/api/{name}", token, json=arguments)


def test_no_call_is_made_without_a_token_or_by_a_mere_link(gateway):
    for name in (*CALLS, "download"):
        assert call(gateway, name, token="").status_code == 401
        assert gateway.request("GET", f"/api/{name}").status_code == 405


def test_a_reader_can_change_nothing(gateway):
    fs = gateway.cluster.fs
    fs.write_bytes("/a", b"a")
    token, path, node = fs.create_token("looker", "reader"), {"path": "/a"}, {"node": "Nodo1"}
    changes = {
        **dict.fromkeys(["mkdir", "remove", "restore"], path),
        **dict.fromkeys(["add_node", "drain_node", "remove_node"], node),
        **{name: {} for name in ("empty_trash", "repair", "scrub", "rebalance")},
        "rehearse_upload": {**path, "size": "1"},
        "rename": {**path, "new_path": "/b"},
    }
    assert {call(gateway, name, token, **given).status_code for name, given in changes.items()} == {403}
    fs.revoke_token("looker")


@pytest.mark.parametrize(
    ("name", "body", "status"),
    [
        *(("stat", body, 400) for body in (b"", b"[]", b'"a"', b"{}", b"\xff", b'{"path": 1}', b"[" * 9999)),
        ("stat", b'{"path": "/", "fs": "x"}', 400),
        ("entries", rb'{"path": "/", "after": "\ud800"}', 400),
        ("slots", b'{"node": "Nodo1", "cells": "-1"}', 400),
        ("slots", b'{"node": "Nodo1", "cells": "99999"}', 400),
        ("slots", b'{"node": "Nodo9", "cells": "9"}', 404),
        ("restore", b'{"path": "/a", "id": "99999999999999999999"}', 400),
        ("blocks", b'{"path": "/"}', 409),
        ("download", b'{"path": "/"}', 409),
        ("stat", b" " * 70_000, 413),
        ("format", b"{}", 404),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_bad_call_is_refused(gateway, name, body, status):
    assert gateway.request("POST", f"/api/{name}", data=body).status_code == status


@pytest.mark.parametrize(
    ("content", "text"),
    [
        (b"", ""),
        ("año,€\r\n".encode("utf-8-sig"), "año,€\r\n"),
        ("año,€".encode("utf-16"), "año,€"),
        ("año,€".encode("cp1252"), "año,€"),
        (("x" + "ñ" * PREVIEW_BYTES).encode(), "x" + "ñ" * (PREVIEW_BYTES // 2 - 1)),
        (b"PAR1\0\0", None),
    ],
    ids=["empty", "bom", "utf-16", "windows", "cut-in-a-character", "binary"],
)
def test_a_preview_reads_text_as_people_save_it(gateway, content, text):
    gateway.cluster.fs.write_bytes("/a", content)
    wanted = {"text": text, "is_whole": len(content) <= PREVIEW_BYTES}
    assert call(gateway, "preview", path="/a").json() == wanted


def test_a_file_is_mapped_only_where_it_is_asked_for(gateway):
    fs = gateway.cluster.fs
    fs.write_bytes("/a", SALES)
    # A node that was reporting on its slots during the write has to confirm its copies afterwards.
    wait_until(lambda: {copy.state for block in fs.blocks("/a") for copy in block.copies} == {"good"})
    first, second, third = fs.blocks("/a")
    assert [block.number for block in (first, second, third)] == [0, 1, 2]
    assert fs.blocks("/a", second.offset, second.size) == [second]
    assert fs.blocks("/a", second.offset - 1, 2) == [first, second]
    assert fs.blocks("/a", 5, 0) == fs.blocks("/a", len(SALES)) == fs.blocks("/a", 2**70, 1) == []
    page = call(gateway, "blocks", path="/a", offset=str(second.offset + 1)).json()
    assert [block["offset"] for block in page["blocks"]] == [second.offset, third.offset]


def test_a_download_link_works_once_and_dies_with_its_token(gateway):
    fs = gateway.cluster.fs
    fs.write_bytes("/a", b"content")
    token = fs.create_token("fetcher", "reader")
    first, second = ("/" + call(gateway, "download", token, path="/a").json()["link"] for _ in range(2))
    assert gateway.request("GET", first, token="").content == b"content"
    assert gateway.request("GET", first, token="").status_code == 404
    fs.revoke_token("fetcher")
    assert gateway.request("GET", second, token="").status_code in (401, 403)


def test_the_trash_is_searched_and_shows_the_latest_first(gateway):
    fs = gateway.cluster.fs
    for path in ("/Report-1", "/other", "/report-2"):
        fs.write_bytes(path, b"")
        fs.remove(path)
    found = call(gateway, "trash", search="REPORT").json()
    assert [entry["path"] for entry in found["entries"]] == ["/report-2", "/Report-1"]
