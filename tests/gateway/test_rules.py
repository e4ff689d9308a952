"""Quotas and policies over HTTP."""

from protocol.limits import MIB


def test_a_quota_is_reported_as_hadoop_would(gateway):
    def ask(method, path, op, data=None, **params):
        return gateway.request(method, f"/webhdfs/v1{path}", params={"op": op, **params}, data=data)

    def thrown(answer):
        return answer.status_code, answer.json()["RemoteException"]["exception"]

    fs = gateway.cluster.fs
    fs.mkdir("/q/sub", parents=True)
    fs.write_bytes("/outside", b"x")
    fs.set_quota("/q", size=10, files=1)
    assert thrown(ask("PUT", "/q/a", "CREATE", b"x" * 11)) == (403, "DSQuotaExceededException")
    assert ask("PUT", "/q/a", "CREATE", b"x" * 6).status_code == 201
    assert thrown(ask("POST", "/q/a", "APPEND", b"x" * 5)) == (403, "DSQuotaExceededException")
    assert thrown(ask("PUT", "/q/b", "CREATE", b"")) == (403, "NSQuotaExceededException")
    assert thrown(ask("PUT", "/outside", "RENAME", destination="/q/b")) == (403, "NSQuotaExceededException")
    limits = {"quota": 3, "spaceQuota": 10, "spaceConsumed": 6, "typeQuota": {}}
    assert ask("GET", "/q", "GETQUOTAUSAGE").json() == {"QuotaUsage": limits | {"fileAndDirectoryCount": 3}}
    assert limits.items() <= ask("GET", "/q", "GETCONTENTSUMMARY").json()["ContentSummary"].items()
    assert ask("GET", "/q/sub", "GETCONTENTSUMMARY").json()["ContentSummary"]["spaceQuota"] == -1
    assert gateway.request("PUT", "/files/q/a?overwrite=true", data=b"x" * MIB).status_code == 507


def test_the_gateway_follows_a_policy(gateway):
    fs = gateway.cluster.fs
    fs.set_policy("/", copies=3, compress=True)
    for url in "/files/a", "/webhdfs/v1/b?op=CREATE":
        assert gateway.request("PUT", url, data=b"line\n" * 1000).status_code == 201
    assert {(entry.copies, entry.compressed) for entry in fs.scandir("/")} == {(3, True)}
    fs.set_policy("/", encrypt=True)
    for url in "/files/c", "/webhdfs/v1/c?op=CREATE":
        refusal = gateway.request("PUT", url, data=b"secret\n")
        assert (refusal.status_code, "encrypted" in refusal.text, fs.exists("/c")) == (403, True, False)
