"""`/files`, and what holds for every transfer: whole or nothing, bounded, and as the caller."""

import gzip
import http.client
import socket
import sys
from urllib.parse import quote

import pytest
import requests

from protocol.errors import Invalid
from protocol.limits import MIB
from tests.support.cluster import PATIENCE_S, wait_until
from tests.support.gateway import Gateway
from tests.support.inputs import noise

CONTENT = noise(2 * MIB + 500)
AWKWARD = ["a b+c", "50%25 off", "what?#=&;", "año 日本", 'quo"te\\', "line\r\nX-Evil: 1", "<script>.html"]


def test_a_file_goes_in_and_comes_out(gateway):
    assert gateway.request("PUT", "/files/new/deep/f", data=CONTENT).status_code == 201
    assert gateway.cluster.fs.read_bytes("/new/deep/f") == CONTENT
    got, head = (gateway.request(method, "/files/new/deep/f") for method in ("GET", "HEAD"))
    assert (got.content, head.content) == (CONTENT, b"")
    assert head.headers["Content-Length"] == str(len(CONTENT)) and head.headers["Accept-Ranges"] == "bytes"

    refused = gateway.request("PUT", "/files/new/deep/f", data=b"x")
    assert refused.status_code == 409 and "?overwrite=true" in refused.json()["message"]
    assert gateway.request("PUT", "/files/new/deep/f?overwrite=true", data=iter([b"a", b"b"])).ok
    assert gateway.request("GET", "/files/new/deep/f").content == b"ab"
    assert gateway.request("PUT", "/files/empty").ok and gateway.request("GET", "/files/empty").content == b""

    packed = gzip.compress(b"as sent")
    gateway.request("PUT", "/files/f.gz", data=packed, headers={"Content-Encoding": "gzip"})
    assert gateway.cluster.fs.read_bytes("/f.gz") == packed


def test_ranges(gateway):
    gateway.cluster.fs.write_bytes("/f", CONTENT)
    size = len(CONTENT)
    parts = {
        "0-0": (0, 1),
        f"{MIB - 2}-{MIB + 2}": (MIB - 2, MIB + 3),
        f"{size - 3}-": (size - 3, size),
        "-7": (size - 7, size),
        f"5-{10**25}": (5, size),
        f"-{size + 9}": (0, size),
    }
    for asked, (start, end) in parts.items():
        answer = gateway.request("GET", "/files/f", headers={"Range": f"bytes={asked}"})
        assert (answer.status_code, answer.headers["Content-Range"]) == (
            206,
            f"bytes {start}-{end - 1}/{size}",
        )
        assert answer.content == CONTENT[start:end]
    for asked in (f"{size}-", "-0", f"{10**25}-"):
        answer = gateway.request("GET", "/files/f", headers={"Range": f"bytes={asked}"})
        assert (answer.status_code, answer.headers["Content-Range"]) == (416, f"bytes */{size}")
    for ignored in ("bytes=9-3", "bytes=-", "bytes=0-1,5-6", "lines=1-2"):
        assert gateway.request("HEAD", "/files/f", headers={"Range": ignored}).status_code == 200


def test_a_resumed_download_never_mixes_two_versions(gateway):
    def statuses():
        conditions = [{"If-Range": tag, "Range": "bytes=1-"}, {"If-Match": tag}, {"If-None-Match": tag}]
        return [gateway.request("GET", "/files/f", headers=headers).status_code for headers in conditions]

    gateway.cluster.fs.write_bytes("/f", b"old")
    tag = gateway.request("HEAD", "/files/f").headers["ETag"]
    assert statuses() == [206, 200, 304]
    gateway.cluster.fs.write_bytes("/f", b"new", overwrite=True)
    assert statuses() == [200, 412, 200]


def test_names_stay_names_and_content_is_never_a_page(gateway):
    for name in AWKWARD:
        assert gateway.request("PUT", f"/files/{quote(name)}", data=b"<script>1</script>").ok
        headers = gateway.request("GET", f"/files/{quote(name)}").headers
        assert headers["Content-Type"] == "application/octet-stream" and "X-Evil" not in headers
        assert headers["Content-Disposition"].startswith("attachment; ")
        assert headers["Content-Disposition"].endswith(f"UTF-8''{quote(name)}")
    assert gateway.cluster.fs.listdir() == sorted(AWKWARD)


def test_refusals_name_their_cause(gateway):
    gateway.cluster.fs.write_bytes("/f", b"kept")
    for method, path, status, words in [
        ("GET", "/missing", 404, "no such file"),
        ("GET", "/f/below", 404, "is a file"),
        ("GET", "/", 409, "is a directory"),
        ("PUT", "/f/below", 409, "is a file"),
        ("PUT", "/folder/", 400, "file's name"),
        ("PUT", "/a%2F..%2Ff", 400, "no . or .. part"),
        ("PUT", "/%FF", 400, "UTF-8"),
        ("PUT", "/a%00", 400, "NUL"),
        ("PUT", "/" + "x" * 256, 400, "the limit"),
        ("PUT", "/%C3%B1" * 2000, 400, "the limit is 4096"),
        ("PUT", "/f?overwrite=yes", 400, "true or false"),
    ]:
        answer = gateway.request(method, f"/files{path}")
        assert (answer.status_code, words in answer.json()["message"]) == (status, True), answer.text
    for header, value, status in [
        ("Content-Range", "bytes 2-3/4", 400),
        ("If-Match", '"1-4"', 400),
        ("If-None-Match", '"1-4"', 400),
        ("If-Unmodified-Since", "Thu, 01 Jan 1970 00:00:00 GMT", 400),
        ("If-None-Match", "*", 412),
    ]:
        answer = gateway.request("PUT", "/files/f?overwrite=true", data=b"xx", headers={header: value})
        assert answer.status_code == status
    assert gateway.cluster.fs.listdir() == ["f"] and gateway.cluster.fs.read_bytes("/f") == b"kept"


def test_the_gateway_has_no_rights_but_the_caller_s(gateway):
    fs = gateway.cluster.fs
    fs.mkdir("/team")
    fs.write_bytes("/secret", b"s")
    reader, writer = fs.create_token("http-r", "reader"), fs.create_token("http-w", "writer", trees="/team")
    for token in ("", " ", "nonsense", "é", reader[:-3]):
        answer = gateway.request("GET", "/files/secret", token)
        assert (answer.status_code, answer.headers["WWW-Authenticate"]) == (401, 'Bearer realm="yamafs"')
    for name in ("delegation", "Delegation"):
        assert gateway.request("GET", f"/files/secret?{name}={reader}", "").content == b"s"
    assert gateway.request("PUT", "/files/team/f", reader).status_code == 403
    assert gateway.request("GET", "/files/secret", writer).status_code == 403
    assert gateway.request("PUT", "/files/team/new/f", writer).ok and fs.stat("/team/new/f").owner == "http-w"
    for name, token in (("http-r", reader), ("http-w", writer)):
        fs.revoke_token(name)
        assert gateway.request("GET", "/files/team/new/f", token).status_code in (401, 403)


def begin_put(gateway, path, headers, method="PUT"):
    connection = socket.create_connection(("127.0.0.1", gateway.port), PATIENCE_S)
    head = (
        f"{method} {path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {gateway.token}\r\n{headers}\r\n\r\n"
    )
    connection.sendall(head.encode())
    return connection


@pytest.mark.parametrize("framing", [f"Content-Length: {20 * MIB}", "Transfer-Encoding: chunked"])
def test_an_upload_that_breaks_off_leaves_the_old_file_and_no_slots(gateway, framing):
    gateway.cluster.fs.write_bytes("/f", b"old")
    with begin_put(gateway, "/files/f?overwrite=true", framing) as connection:
        connection.sendall(b"%x\r\n" % (14 * MIB) + bytes(14 * MIB) + b"\r\n")
        wait_until(lambda: gateway.cluster.used_slots() > 2, "the upload to take slots")
    wait_until(lambda: gateway.cluster.used_slots() == 2, "the slots to be freed")
    assert gateway.cluster.fs.read_bytes("/f") == b"old"
    assert "Traceback" not in gateway.cluster.output("gateway")


IMPATIENT = """
import runpy
from yamafs.gateway import streams
streams.SEND_SILENCE_S = streams.RECEIVE_SILENCE_S = 0.3
runpy.run_module("yamafs", run_name="__main__")
"""


def test_a_caller_that_falls_silent_loses_its_transfer(common, monkeypatch):
    monkeypatch.setattr("tests.support.gateway.YAMAFS", [sys.executable, "-c", IMPATIENT])
    gateway = Gateway(common, name="impatient", GATEWAY_TRANSFERS=1)
    common.fs.write_bytes("/f", noise(24 * MIB))
    with begin_put(gateway, "/files/f", "Accept: */*", "GET"):
        wait_until(lambda: "stopped reading" in common.output("impatient"), "the download to be ended")
        with begin_put(gateway, "/webhdfs/v1/f?op=APPEND&data=true", "Content-Length: 9", "POST") as upload:
            upload.sendall(b"half")
            assert upload.recv(4096).startswith(b"HTTP/1.1 400")
            common.fs.write_bytes("/f", b"x", append=True)
            assert gateway.request("GET", "/files/f", headers={"Range": f"bytes={24 * MIB}-"}).content == b"x"
    assert common.stop("impatient") == 0


def test_a_body_is_asked_for_only_when_it_will_be_taken(gateway):
    headers = "Content-Length: 2\r\nExpect: 100-continue"
    with begin_put(gateway, "/files/f", headers) as connection, connection.makefile("rb") as answer:
        assert answer.readline() + answer.readline() == b"HTTP/1.1 100 Continue\r\n\r\n"
        connection.sendall(b"ok")
        assert answer.readline().startswith(b"HTTP/1.1 201")
    with begin_put(gateway, "/files/f", headers) as connection:
        answer = connection.recv(4096)
        assert answer.startswith(b"HTTP/1.1 409") and b"Connection: close" in answer


@pytest.mark.parametrize("size", [7 << 30, 1 << 60])
def test_an_upload_that_cannot_fit_is_refused_before_its_body_and_spares_the_trash(gateway, size):
    fs = gateway.cluster.fs
    for path in ("/f", "/old"):
        fs.write_bytes(path, b"kept")
    fs.remove("/old")
    for method, target, status in [
        ("PUT", "/files/big", 507),
        ("PUT", "/files/new/big", 507),
        ("PUT", "/webhdfs/v1/big?op=CREATE", 403),
        ("PUT", "/webhdfs/v1/big?op=CREATE&data=true", 403),
        ("POST", "/webhdfs/v1/f?op=APPEND", 403),
        ("POST", "/webhdfs/v1/f?op=APPEND&data=true", 403),
    ]:
        with begin_put(gateway, target, f"Content-Length: {size}", method) as connection:
            answer = http.client.HTTPResponse(connection)
            answer.begin()
            assert (answer.status, b"no space left" in answer.read()) == (status, True), target
    assert [entry.path for entry in fs.list_trash()] == ["/old"] and gateway.cluster.used_slots() == 4


def test_a_size_is_only_a_forecast(gateway):
    fs = gateway.cluster.fs
    for size in (1, 9 * MIB):
        with fs.open("/f", "wb", size=size) as file:
            file.write(CONTENT)
        assert fs.read_bytes("/f") == CONTENT
    wait_until(lambda: gateway.cluster.used_slots() == 6, "the spare slots to be freed")
    with pytest.raises(Invalid, match="cannot have"):
        fs.open("/f", "wb", size=-1)


def test_a_late_failure_breaks_the_connection(gateway):
    gateway.cluster.fs.write_bytes("/f", CONTENT)
    for copy in (0, 1):
        gateway.cluster.corrupt_copy("/f", block=2, copy=copy)
    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        gateway.request("GET", "/files/f")
    early = gateway.request("GET", "/files/f", headers={"Range": "bytes=-5"})
    assert early.status_code == 503 and "cannot be read" in early.json()["message"]
