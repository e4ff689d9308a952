"""A DataNode on a machine of its own: one pasted line, then a credential that it keeps."""

import shlex
import time

import pytest

import yamafs
from protocol import keypairs
from protocol.credentials import load_secrets
from protocol.messages.access import Certify
from tests.support.cluster import DATANODE, PATIENCE_S, wait_until


def invite(cluster, name, *flags):
    program, *words = shlex.split(cluster.run("node", "invite", name, "--size=16M", *flags).stdout.decode())
    assert program == "yamafs-datanode"
    return words


def paste(cluster, machine, words):
    return cluster.spawn(machine, [*DATANODE, *words], HOME=cluster.folder / machine)


def refusal(cluster, machine, words):
    assert paste(cluster, machine, words).wait(PATIENCE_S) == 1
    return cluster.output(machine).strip().rpartition("\n")[2]


def own_token(cluster, machine, name):
    return load_secrets(str(cluster.folder / machine / f"secrets/node-{name}.json"), ["token"], "")[0]


def test_nodes_join_before_and_after_format_and_come_back_without_the_line(make_cluster):
    cluster = make_cluster(TLS="on")
    cluster.start_daemon()
    lines = {name: invite(cluster, name) for name in ("A", "B")}
    for name, words in lines.items():
        paste(cluster, name, words)
        cluster.wait_for_node(name, "live")
    cluster.fs.format()
    paste(cluster, "C", invite(cluster, "C"))
    cluster.wait_for_node("C", "live")
    cluster.fs.write_bytes("/a", b"data", copies=3)

    cluster.kill("A", "B", "C")
    for name in "ABC":
        cluster.wait_for_node(name, "down")
    paste(cluster, "A", lines["A"])
    paste(cluster, "B", ["--name=B"])
    for name in "AB":
        cluster.wait_for_node(name, "live")
    assert cluster.fs.read_bytes("/a") == b"data"


def test_an_invitation_works_once_in_time_and_for_its_own_name(cluster):
    late, words = invite(cluster, "Late", "--expires=1s"), invite(cluster, "Far")
    expires = time.time() + 2
    assert "no invitation for Other" in refusal(cluster, "other", [*words, "--name=Other"])
    assert "--fingerprint" in refusal(cluster, "typo", [*words, "--fingerprint=00"])
    paste(cluster, "first", words)
    cluster.wait_for_node("Far", "live")
    assert "was used" in refusal(cluster, "second", words)
    wait_until(lambda: time.time() > expires)
    assert "expired" in refusal(cluster, "late", late)
    assert [node.name for node in cluster.fs.status().nodes] == ["Far", "Nodo1", "Nodo2", "Nodo3"]


def test_a_node_without_a_credential_is_told_how_to_get_one(cluster):
    line = refusal(cluster, "stray", ["--name=Stray", "--size=4M", f"--filesystem={cluster.address}"])
    assert "node invite Stray" in line
    assert not cluster.fs.status().waiting


def test_a_nodes_credential_is_good_for_its_own_name_and_key_only_and_ends_with_the_node(cluster):
    paste(cluster, "far", invite(cluster, "Far"))
    cluster.wait_for_node("Far", "live")
    token = own_token(cluster, "far", "Far")
    with pytest.raises(PermissionError):
        cluster.connect(token=token).listdir()
    for name in ("Far", "Nodo1"):
        with pytest.raises(PermissionError):
            cluster.transport(token).call(Certify(name, keypairs.signing_request(keypairs.new_key())))

    cluster.fs.remove_node("Far")
    with pytest.raises(yamafs.Denied, match="revoked"):
        cluster.connect(token=token)
    wait_until(lambda: "node invite Far" in cluster.output("far"))
    assert cluster.node("Far") is None


def test_invited_nodes_still_register_after_clean(cluster):
    paste(cluster, "far", invite(cluster, "Far"))
    cluster.wait_for_node("Far", "live")
    address = cluster.address
    cluster.stop("daemon")
    cluster.start_daemon("--clean", f"--listen={address}")
    cluster.wait_for_node("Far", "live")
    assert cluster.fs.status().state == "unformatted"
