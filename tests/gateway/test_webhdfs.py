"""Each WebHDFS operation, against Hadoop's specification."""

import base64
import hashlib
import struct
import zlib

import pytest
import requests

from protocol.errors import Stale
from protocol.limits import MIB
from tests.support.cluster import wait_until
from tests.support.inputs import noise
from yamafs.gateway.webhdfs import checksum, operations

CONTENT = noise(2 * MIB + 500)


@pytest.fixture
def fs(gateway):
    gateway.cluster.fs.mkdir("/d/sub", parents=True)
    gateway.cluster.fs.write_bytes("/d/f", CONTENT)
    return gateway.cluster.fs


@pytest.fixture
def ask(gateway):
    def ask(method, path, op, *, token=None, data=None, follow=True, **params):
        options = {"params": {"op": op, **params}, "data": data, "allow_redirects": follow}
        return gateway.request(method, f"/webhdfs/v1{path}", token, **options)

    return ask


def thrown(answer):
    error = answer.json()["RemoteException"]
    assert error["javaClassName"].endswith(f".{error['exception']}") and error["message"]
    return answer.status_code, error["exception"]


def test_create_and_append_take_two_steps(gateway, fs, ask):
    first = ask("PUT", "/new/a b", "CREATE", follow=False)
    assert (first.status_code, first.content, fs.exists("/new")) == (307, b"", False)
    assert gateway.token not in first.headers["Location"]
    second = gateway.request("PUT", first.headers["Location"].removeprefix(gateway.url), data=b"one\n")
    assert second.status_code == 201
    assert second.headers["Location"] == f"webhdfs://127.0.0.1:{gateway.port}/new/a%20b"

    location = ask("POST", "/new/a b", "APPEND", token="", delegation=gateway.token, noredirect="true").json()
    added = gateway.request("POST", location["Location"].removeprefix(gateway.url), "", data=b"two\n")
    assert (added.status_code, added.content, fs.read_bytes("/new/a b")) == (200, b"", b"one\ntwo\n")

    for wanted, copies in ((1, 1), (3, 3), (10, 3)):
        assert ask("PUT", "/d/f", "CREATE", data=b"x", overwrite="TRUE", replication=wanted).ok
        assert fs.stat("/d/f").copies == copies


def test_a_redirect_leads_back_through_a_proxy(gateway, fs):
    headers = {"Host": "files.example.org", "X-Forwarded-Proto": "https"}
    answer = gateway.request("GET", "/webhdfs/v1/d/f?op=OPEN&noredirect=true", headers=headers)
    assert answer.json()["Location"].startswith("https://files.example.org/webhdfs/v1/d/f?")


def test_open_takes_an_offset_and_a_length(fs, ask):
    size = len(CONTENT)
    assert ask("GET", "/d/f", "open").content == CONTENT
    for offset, length in ((MIB - 1, 2), (0, 0), (size - 1, 99), (size, 1), (7, 2**63 - 1)):
        assert ask("GET", "/d/f", "OPEN", Offset=offset, length=length).content == CONTENT[offset:][:length]


def test_everything_that_can_fail_does_so_before_the_redirect(fs, ask):
    reader = fs.create_token("hdfs-r", "reader")
    for method, path, op, params, expected in [
        ("GET", "/none", "OPEN", {}, (404, "FileNotFoundException")),
        ("GET", "/d", "OPEN", {}, (404, "FileNotFoundException")),
        ("GET", "/d/f/x", "GETFILESTATUS", {}, (404, "FileNotFoundException")),
        ("GET", "/none", "LISTSTATUS", {}, (404, "FileNotFoundException")),
        ("GET", "/d", "GETFILECHECKSUM", {}, (404, "FileNotFoundException")),
        ("GET", "/d/f", "OPEN", {"offset": 3 * MIB}, (403, "IOException")),
        ("GET", "/d/f", "OPEN", {"offset": -1}, (400, "IllegalArgumentException")),
        ("GET", "/d/f", "OPEN", {"length": "9" * 5000}, (400, "IllegalArgumentException")),
        ("GET", "/d/f", "OPEN", {"token": ""}, (401, "SecurityException")),
        ("GET", "/d/f", "OPEN", {"doas": "other"}, (403, "AccessControlException")),
        ("PUT", "/d/f", "CREATE", {}, (403, "FileAlreadyExistsException")),
        ("PUT", "/d", "CREATE", {"overwrite": "true"}, (403, "FileAlreadyExistsException")),
        ("PUT", "/d/f/x", "CREATE", {}, (403, "ParentNotDirectoryException")),
        ("PUT", "/none/x", "CREATE", {"createparent": "false"}, (404, "FileNotFoundException")),
        ("PUT", "/x", "CREATE", {"replication": 0}, (400, "IllegalArgumentException")),
        ("PUT", "/none/x", "CREATE", {"token": reader}, (403, "AccessControlException")),
        ("POST", "/d/f", "APPEND", {"token": reader}, (403, "AccessControlException")),
        ("POST", "/none", "APPEND", {}, (404, "FileNotFoundException")),
        ("PUT", "/d/f", "MKDIRS", {}, (403, "FileAlreadyExistsException")),
        ("PUT", "/d/f", "RENAME", {"destination": "x"}, (400, "IllegalArgumentException")),
        ("PUT", "/none", "SETTIMES", {}, (404, "FileNotFoundException")),
        ("PUT", "/d/f", "SETTIMES", {"modificationtime": 2**62}, (400, "IllegalArgumentException")),
        ("DELETE", "/d", "DELETE", {}, (403, "PathIsNotEmptyDirectoryException")),
        ("GET", "/d/f", "DELETE", {}, (400, "IllegalArgumentException")),
        ("GET", "/d/f", "", {}, (400, "IllegalArgumentException")),
        ("GET", "/d/f", "FLY", {}, (400, "IllegalArgumentException")),
        ("PUT", "/d/f", "SETPERMISSION", {}, (400, "UnsupportedOperationException")),
        ("POST", "/d/f", "TRUNCATE", {}, (400, "UnsupportedOperationException")),
        ("PUT", "/", "RENEWDELEGATIONTOKEN", {}, (400, "UnsupportedOperationException")),
    ]:
        assert thrown(ask(method, path, op, follow=False, **params)) == expected, (op, path, params)
    fs.revoke_token("hdfs-r")
    with fs.open("/d/f", "ab"):
        assert thrown(ask("POST", "/d/f", "APPEND", follow=False)) == (403, "AlreadyBeingCreatedException")
    assert [path for path, _ in fs.walk()] == ["/d", "/d/f", "/d/sub"] and fs.read_bytes("/d/f") == CONTENT


def test_after_the_redirect_a_failure_is_never_a_body(gateway, fs, ask):
    location = ask("GET", "/d/f", "OPEN", follow=False).headers["Location"].removeprefix(gateway.url)
    with pytest.raises(requests.ConnectionError):
        gateway.request("GET", location, "a-revoked-token")
    for copy in (0, 1):
        gateway.cluster.corrupt_copy("/d/f", block=0, copy=copy)
    with pytest.raises(requests.ConnectionError):
        gateway.request("GET", location)

    wait_until(lambda: not fs.stat("/d/f").available, "the daemon to hear of the damage")
    assert thrown(ask("GET", "/d/f", "OPEN", follow=False)) == (403, "IOException")
    assert ask("GET", "/d/f", "OPEN", offset=MIB).content == CONTENT[MIB:]


def test_statuses(fs, ask):
    assert ask("PUT", "/d/f", "SETTIMES", modificationtime=1320173277227, accesstime=-1).content == b""
    assert ask("PUT", "/d/f", "SETTIMES", modificationtime=-1, accesstime=5).ok
    status = {
        "accessTime": 1320173277227,
        "blockSize": MIB,
        "group": "yamafs",
        "length": len(CONTENT),
        "modificationTime": 1320173277227,
        "owner": "admin",
        "pathSuffix": "",
        "permission": "644",
        "replication": 2,
        "type": "FILE",
    }
    assert ask("GET", "/d/f", "GETFILESTATUS").json() == {"FileStatus": status}
    assert ask("GET", "/d/f", "LISTSTATUS").json() == {"FileStatuses": {"FileStatus": [status]}}
    assert ask("GET", "/d/sub/", "LISTSTATUS").json() == {"FileStatuses": {"FileStatus": []}}
    file, folder = ask("GET", "/d", "LISTSTATUS").json()["FileStatuses"]["FileStatus"]
    assert file == status | {"pathSuffix": "f"} and (folder["type"], folder["length"]) == ("DIRECTORY", 0)
    assert ask("GET", "", "GETFILESTATUS").json()["FileStatus"]["type"] == "DIRECTORY"

    summary = ask("GET", "/d", "GETCONTENTSUMMARY").json()["ContentSummary"]
    counts = [summary[key] for key in ("directoryCount", "fileCount", "length", "spaceConsumed", "quota")]
    assert counts == [2, 1, len(CONTENT), 6 * MIB, -1]

    assert ask("GET", "/", "GETHOMEDIRECTORY").json() == {"Path": "/user/admin"}
    confined = fs.create_token("hdfs-c", "reader", trees="/d/sub")
    assert ask("GET", "/", "GETHOMEDIRECTORY", token=confined).json() == {"Path": "/d/sub"}
    fs.revoke_token("hdfs-c")


def test_a_delegation_token_is_the_caller_s_own_in_hadoop_s_envelope(fs, ask):
    token = fs.create_token("hdfs-d", "reader")
    wrapped = ask("GET", "/", "GETDELEGATIONTOKEN", token=token, service="10.0.0.1:9870").json()["Token"][
        "urlString"
    ]
    fields = b"\0\x8e" + len(token).to_bytes(2) + token.encode() + b"\x12WEBHDFS delegation\x0d10.0.0.1:9870"
    assert base64.urlsafe_b64decode(wrapped + "==") == fields
    assert ask("GET", "/d/f", "OPEN", token="", delegation=wrapped).content == CONTENT
    assert thrown(ask("PUT", "/x", "MKDIRS", token="", delegation=wrapped)) == (403, "AccessControlException")
    for damaged in (wrapped[:40], wrapped[1:], "A", "AAAA", "____", "é"):
        assert thrown(ask("GET", "/", "LISTSTATUS", token="", delegation=damaged)) == (
            401,
            "SecurityException",
        )
    fs.revoke_token("hdfs-d")


def test_a_long_directory_is_listed_whole_and_in_batches(fs, ask):
    names = [f"{number:04}" for number in range(2100)]
    fs.mkdir([f"/d/sub/{name}" for name in names])
    whole = ask("GET", "/d/sub", "LISTSTATUS").json()["FileStatuses"]["FileStatus"]
    assert [status["pathSuffix"] for status in whole] == names
    batches = []
    for after in ("", "0999", "1999"):
        listing = ask("GET", "/d/sub", "LISTSTATUS_BATCH", startAfter=after).json()["DirectoryListing"]
        batches += listing["partialListing"]["FileStatuses"]["FileStatus"]
        assert bool(listing["remainingEntries"]) == (after != "1999")
    assert batches == whole


def test_rename_and_delete_answer_as_hdfs_does(fs, ask):
    def rename(path, destination):
        return ask("PUT", path, "RENAME", destination=destination).json()["boolean"]

    def delete(path, **params):
        return ask("DELETE", path, "DELETE", **params).json()["boolean"]

    fs.write_bytes("/g", b"g")
    refused = [
        ("/none", "/x"),
        ("/g", "/d/f"),
        ("/g", "/none/x"),
        ("/d", "/d/sub"),
        ("/d", "/d"),
        ("/", "/x"),
    ]
    assert [rename(*pair) for pair in refused] == [False] * len(refused)
    assert rename("/g", "/g") and rename("/g", "/d/sub") and rename("/d/sub/g", "/a+b &c")
    strict = {"destination": "/d/f", "renameoptions": "NONE"}
    assert thrown(ask("PUT", "/a+b &c", "RENAME", **strict)) == (403, "FileAlreadyExistsException")
    assert ask("PUT", "/a+b &c", "RENAME", **strict | {"renameoptions": "OVERWRITE"}).content == b""
    assert fs.read_bytes("/d/f") == b"g"

    assert ask("PUT", "/m/n", "MKDIRS").json() == ask("PUT", "/m/n", "MKDIRS").json() == {"boolean": True}
    assert [delete("/none"), delete("/d/f/x"), delete("/", recursive="true")] == [False] * 3
    assert (
        delete("/m/n") and delete("/m", recursive="true", skiptrash="true") and delete("/d", recursive="true")
    )
    assert fs.listdir() == [] and [entry.path for entry in fs.list_trash()] == ["/d"]


def test_replication_and_block_locations(fs, ask):
    def locations(**params):
        return ask("GET", "/d/f", "GETFILEBLOCKLOCATIONS", **params).json()["BlockLocations"]["BlockLocation"]

    wait_until(lambda: all(len(found["hosts"]) == 2 for found in locations()), "the copies to be confirmed")
    for found, block in zip(locations(), fs.blocks("/d/f"), strict=True):
        assert (found["offset"], found["length"], found["corrupt"]) == (block.offset, block.size, False)
        assert found["names"] == [f"127.0.0.1:{copy.port}" for copy in block.copies]
        assert found["topologyPaths"] == [f"/default-rack/{name}" for name in found["names"]]
    assert [found["offset"] for found in locations(offset=MIB - 1, length=2)] == [0, MIB]
    assert [found["offset"] for found in locations(offset=MIB, length=MIB)] == [MIB]
    assert locations(offset=3 * MIB) == []
    older = ask("GET", "/d/f", "GET_BLOCK_LOCATIONS", offset=MIB).json()["LocatedBlocks"]["locatedBlocks"]
    assert [(found["startOffset"], len(found["locations"])) for found in older] == [(MIB, 2), (2 * MIB, 2)]

    answers = [ask("PUT", path, "SETREPLICATION", replication=3).json() for path in ("/d", "/none", "/d/f")]
    assert [answer["boolean"] for answer in answers] == [False, False, True]
    wait_until(lambda: all(len(found["hosts"]) == 3 for found in locations()), "the third copies")


def test_a_long_file_s_blocks_are_listed_page_by_page_and_of_one_version(fs, monkeypatch):
    monkeypatch.setattr(operations, "MAPPED_BYTES_MAX", MIB - 1)
    call, entry = operations.Call(None, None, fs, "/d/f"), fs.stat("/d/f")
    assert [block.number for block in call.blocks(entry, 5, None)] == [0, 1, 2]
    blocks = call.blocks(entry, 0, None)
    next(blocks)
    fs.write_bytes("/d/f", b"new", overwrite=True)
    with pytest.raises(Stale):
        next(blocks)


def md5_of_crcs(block):
    crcs = (zlib.crc32(block[start : start + 512]).to_bytes(4) for start in range(0, len(block), 512))
    return hashlib.md5(b"".join(crcs)).digest()


def test_the_checksum_is_hdfs_s_and_depends_on_the_content_alone(fs, ask):
    lines = b"a line of text\n" * 100_000
    fs.write_bytes("/text", lines)
    fs.write_bytes("/binary", lines, type="binary")
    fs.write_bytes("/empty", b"")
    text, binary, empty = (
        ask("GET", path, "GETFILECHECKSUM").json()["FileChecksum"] for path in ("/text", "/binary", "/empty")
    )
    value = struct.pack(">IQ", 512, 0) + hashlib.md5(md5_of_crcs(lines) + bytes(16)).digest()
    assert text == binary == {"algorithm": "MD5-of-0MD5-of-512CRC32", "bytes": value.hex(), "length": 28}
    assert empty["bytes"] == "0" * 24 + "70bc8f4b72a86921468bf8e8441dce51"


@pytest.mark.parametrize("size, padding", [(4096, 0), (4097, 16)])
def test_the_checksum_of_several_hdfs_blocks(monkeypatch, size, padding):
    monkeypatch.setattr(checksum, "HDFS_BLOCK_BYTES", 2048)
    data, running = CONTENT[:size], checksum.FileChecksum()
    for start in range(0, size, 700):
        running.update(data[start : start + 700])
    digests = b"".join(md5_of_crcs(data[start : start + 2048]) for start in range(0, size, 2048))
    value = struct.pack(">IQ", 512, 4) + hashlib.md5(digests + bytes(padding)).digest()
    assert running.finish() == {"algorithm": "MD5-of-4MD5-of-512CRC32", "bytes": value.hex(), "length": 28}
