"""Every message type, with every kind of wrong credential. A new type fails here until it has a rule."""

import time
from contextlib import closing
from typing import NamedTuple

import jwt
import pytest

import yamafs
from protocol import keypairs
from protocol.address import Address
from protocol.connection import Connection
from protocol.credentials import read_claims
from protocol.frames import MESSAGE_TYPES, Message
from protocol.messages import access, admin, link, metrics, names, rules, session, sharing, slots, transfer
from tests.support.cluster import Cluster, wait_until
from yamafs.daemon.routes import ROUTES

OUTSIDE = "/theirs/report"
CSR = keypairs.signing_request(keypairs.new_key())
USERS = {"reader", "writer", "admin"}
WRITERS = {"writer", "admin"}
ADMIN = {"admin"}


class Rule(NamedTuple):
    """Who may send the sample to the daemon, and whether a token confined to /mine still may."""

    sample: Message
    roles: set
    even_if_confined: bool = False


RULES = [
    Rule(session.Ping(), USERS, True),
    Rule(session.Recall(1, 1, 0), USERS, True),
    Rule(admin.GetStatus(), USERS, True),
    Rule(access.WhoAmI(), USERS, True),
    Rule(metrics.GetCounters(), USERS),
    Rule(metrics.MapSlots("Nodo1", 16), USERS),
    Rule(names.Stat(OUTSIDE), USERS),
    Rule(names.ListDirectory("/theirs"), USERS),
    Rule(names.MeasureUsage("/"), USERS),
    Rule(names.ListTrash(), USERS, True),
    Rule(transfer.Locate(["/mine/notes", OUTSIDE]), USERS),
    Rule(transfer.ReadFile(OUTSIDE), USERS),
    Rule(names.MakeDirectories(["/theirs"]), WRITERS),
    Rule(names.Move("/mine/notes", OUTSIDE), WRITERS),
    Rule(names.Remove("/theirs", directory=True), WRITERS),
    Rule(names.RestoreTrash("/theirs/never", "/mine/taken"), WRITERS),
    Rule(names.SetMtime(OUTSIDE, 1), WRITERS),
    Rule(sharing.CopyItem(OUTSIDE, "/mine/notes"), WRITERS),
    Rule(sharing.CreateSnapshot("/theirs", ".."), WRITERS),
    Rule(sharing.RestoreSnapshot("/theirs", "never"), WRITERS),
    Rule(sharing.RemoveSnapshot("/theirs", "never"), WRITERS),
    Rule(names.EmptyTrash(), WRITERS, True),
    Rule(transfer.BeginUpload([OUTSIDE]), WRITERS),
    Rule(transfer.Allocate(1), WRITERS, True),
    Rule(transfer.Stage([]), WRITERS, True),
    Rule(transfer.Unstage(0, 0), WRITERS, True),
    Rule(transfer.Commit([transfer.NewFile("/theirs/new", "text", 0)]), WRITERS),
    Rule(transfer.Abort(), WRITERS, True),
    Rule(transfer.StoreFile(OUTSIDE), WRITERS),
    Rule(rules.ListQuotas("/theirs"), USERS),
    Rule(rules.Survey([rules.Growth(OUTSIDE, 1, 1)]), WRITERS),
    Rule(rules.GetPolicy("/theirs"), USERS),
    Rule(rules.SetPolicy("/theirs"), ADMIN),
    Rule(transfer.Match([]), WRITERS, True),
    Rule(rules.SetQuota("", "nobody", -1, -1), ADMIN),
    Rule(admin.SetCopies(OUTSIDE, 2), WRITERS),
    Rule(admin.RemoveCopy(OUTSIDE, 9, 0), ADMIN),
    Rule(admin.AddCopy(OUTSIDE, 9, "Nodo1"), ADMIN),
    Rule(admin.Check("/theirs"), ADMIN),
    Rule(admin.Format(), ADMIN),
    Rule(admin.AddNode("Nodo1"), ADMIN),
    Rule(admin.DrainNode("Nodo9"), ADMIN),
    Rule(admin.RemoveNode("Nodo9"), ADMIN),
    Rule(admin.StartRepair(), ADMIN),
    Rule(admin.StartScrub(), ADMIN),
    Rule(admin.StartRebalance(), ADMIN),
    Rule(admin.ReleaseHeld(), ADMIN),
    Rule(admin.Backup(), ADMIN),
    Rule(admin.Failover("127.0.0.1:1"), ADMIN),
    Rule(access.CreateToken("reader", "admin"), ADMIN),
    Rule(access.ListTokens(), ADMIN),
    Rule(access.RevokeToken("nobody"), ADMIN),
    Rule(access.InviteNode("Nodo8", 60), ADMIN),
    Rule(access.Join("no request"), {"invited"}),
    Rule(access.Certify("Nodo7", CSR), {"node"}),
    Rule(link.Register("Nodo1", "", "d", "p", 0, "", 0, "127.0.0.1", 1, 1, 0), {"node"}),
]

# What a stranger may send. Each has a test of its own below.
GREETINGS = [session.Hello, access.GetAuthority, metrics.AskReady]

# What the daemon takes from nobody as a request: answers, streams, and what is meant for a DataNode.
FOR_DATANODES = [
    slots.WriteSlots([transfer.StoredBlock(2**63, 1, 0)], [0], [b""]),
    slots.ConfirmSlots([0], [1]),
    slots.ReadSlots([slots.SlotRead(0, 1, 0)]),
    slots.DoubtSlots([slots.SlotRead(0, 1, 0)]),
]
NEVER = [
    session.Done(),
    session.Recalled(),
    session.Failure(1, ""),
    names.Entries([]),
    names.Removed(0),
    names.Usage(0, 0, 0, 0),
    names.TrashPage([]),
    names.Count(0),
    rules.QuotaPage([]),
    rules.Policies([], 0),
    rules.Storages([]),
    transfer.Matches([]),
    transfer.Placements(0, [], [], [], 0, 0),
    transfer.BlockMap([], [], [], [], []),
    transfer.FileData(0),
    transfer.EndOfFile(0),
    slots.Outcomes([]),
    link.Wait(""),
    link.Admit("other", "", 2**31, "run", 0, b"key", 0),
    link.Pulse(0),
    link.Mark(2**31, "run", 0),
    link.Heartbeat(0, 0),
    link.SlotReport([]),
    link.ReportSlots(0, 10),
    link.FreeSlots(2**63, [0, 1, 2]),
    link.FetchSlots(2**63, [], [], []),
    link.VerifySlots([]),
    link.ScrubNow(),
    admin.Status("", 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, False, [], [], []),
    admin.CheckPage([], 0, 0, False),
    admin.BackupPart(0, b""),
    metrics.CountersPage([], [], [], False),
    metrics.SlotMap(0, 0, 1, [], []),
    access.Authority("", False),
    access.Secret(""),
    access.TokenPage([], False),
    access.Invitation("", "", "", 0),
    access.Certificate("", 0),
]
SAMPLES = [*(rule.sample for rule in RULES), *FOR_DATANODES, *NEVER]


def test_every_message_type_has_a_rule():
    assert sorted([*map(type, SAMPLES), *GREETINGS], key=id) == sorted(MESSAGE_TYPES.values(), key=id)
    assert {type(rule.sample) for rule in RULES} == set(ROUTES)


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("guarded")) as cluster:
        fs = cluster.boot(nodes=2).fs
        for path in ("/mine/notes", OUTSIDE):
            fs.mkdir(path.rpartition("/")[0])
            fs.write_bytes(path, path.encode())
        tokens = {role: fs.create_token(role + "s" * (role == "admin"), role) for role in USERS}
        tokens["confined"] = fs.create_token("confined", "admin", trees="/mine")
        tokens["node"] = (cluster.home / "secrets/node.token").read_text().strip()
        tokens["invited"] = fs.invite_node("Nodo7").token
        tokens["expired"] = fs.create_token("expired", "admin", lifetime_s=1)
        tokens["revoked"] = fs.create_token("revoked", "admin")
        fs.revoke_token("revoked")
        claims = read_claims(tokens["admin"])
        tokens["forged"] = jwt.encode(claims, "a key that the daemon never had" * 2, "HS256")
        tokens["unsigned"] = jwt.encode(claims, None, "none")
        head, _, signature = tokens["reader"].split(".")
        tokens["altered"] = ".".join([head, tokens["admin"].split(".")[1], signature])
        tokens["empty"], tokens["garbage"] = "", "año \0 . ."
        wait_until(lambda: time.time() > read_claims(tokens["expired"])["exp"])
        cluster.tokens = tokens
        yield cluster
        assert [fs.read_bytes(path) for path in ("/mine/notes", OUTSIDE)] == [
            b"/mine/notes",
            OUTSIDE.encode(),
        ]
        assert [path for path, _ in fs.walk()] == ["/mine", "/mine/notes", "/theirs", OUTSIDE]
        assert not fs.fsck(deep=True).problems


def outcome(address, credential, message):
    """The last thing heard after sending the message, whatever the answer to Hello was."""
    with closing(Connection.open(Address.parse(str(address)), "the peer")) as connection:
        heard = None
        try:
            for sent in [session.Hello(credential)] * (credential is not None) + [message]:
                connection.send(sent, 1)
                heard = connection.receive().message
        except yamafs.Unreachable:
            assert isinstance(heard, session.Failure)
        return heard


def is_denied(heard):
    return isinstance(heard, session.Failure) and heard.code == yamafs.Denied.code


@pytest.mark.parametrize(
    "kind", [None, "empty", "garbage", "forged", "unsigned", "altered", "expired", "revoked"]
)
def test_nothing_is_served_without_a_valid_token(guarded, kind):
    token = guarded.tokens.get(kind)
    assert [sample for sample in SAMPLES if not is_denied(outcome(guarded.address, token, sample))] == []


@pytest.mark.parametrize("role", ["reader", "writer", "admin", "node", "invited"])
def test_each_role_may_send_just_its_own_requests(guarded, role):
    served = [
        rule for rule in RULES if not is_denied(outcome(guarded.address, guarded.tokens[role], rule.sample))
    ]
    assert served == [rule for rule in RULES if role in rule.roles]
    for sample in (*FOR_DATANODES, *NEVER, session.Hello(guarded.tokens["admin"])):
        assert isinstance(outcome(guarded.address, guarded.tokens[role], sample), session.Failure), sample


def test_a_confined_token_reaches_nothing_outside_its_tree(guarded):
    token = guarded.tokens["confined"]
    served = [rule for rule in RULES if not is_denied(outcome(guarded.address, token, rule.sample))]
    assert served == [rule for rule in RULES if rule.even_if_confined]


def test_a_stranger_learns_only_the_public_certificate_and_whether_files_are_served(guarded):
    assert outcome(guarded.address, None, metrics.AskReady()) == session.Done()
    authority = outcome(guarded.address, None, access.GetAuthority())
    assert authority.certificates.count("BEGIN") == authority.certificates.count("BEGIN CERTIFICATE") == 1


def test_a_datanode_takes_no_token_and_no_other_nodes_ticket(guarded):
    node, other = guarded.transport().call(transfer.Locate([OUTSIDE])).nodes
    address = Address(node.host, node.port)
    for credential in (None, "", other.ticket, guarded.tokens["admin"], guarded.tokens["node"]):
        assert [sample for sample in SAMPLES if not is_denied(outcome(address, credential, sample))] == []


def test_a_ticket_alone_gives_nothing_on_a_datanode(guarded):
    node = guarded.transport().call(transfer.Locate([OUTSIDE])).nodes[0]
    for sample in SAMPLES:
        heard = outcome(Address(node.host, node.port), node.ticket, sample)
        if isinstance(sample, slots.ReadSlots):
            assert heard.codes == [yamafs.Denied.code]
        else:
            assert isinstance(heard, session.Failure) != isinstance(sample, session.Ping), sample
