"""Open connections, and make sure of the peer before any credential is sent."""

import os
import socket
import ssl
from collections.abc import Callable
from contextlib import closing

from protocol import tls
from protocol.address import Address
from protocol.connection import Connection
from protocol.credentials import read_claims
from protocol.errors import Denied, Invalid, NotActive
from protocol.limits import GREETING_TIMEOUT_S
from protocol.messages.access import Authority, GetAuthority
from protocol.settings import Settings

KEEP_ALIVE_S = 5


def _keep_alive(sock: socket.socket) -> None:
    """A machine that lost power closes no connection, and once it is back its new daemon answers probes."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option in ("TCP_KEEPIDLE", "TCP_KEEPINTVL"):
        if hasattr(socket, option):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), KEEP_ALIVE_S)


class Dialer:
    """A token carries the cluster's TLS mode and the fingerprint of its CA, so nothing else is needed."""

    def __init__(self, settings: Settings, token: Callable[[], str], *, recalls: bool = False) -> None:
        self.daemon_address = Address("", 0)  # The active one's, as far as is known.
        self._settings = settings
        self._token = token
        self._recalls = recalls  # Whether the daemon is to keep receipts of our changes.
        self._claims: dict[str, object] = {}
        self._identity: tls.Identity | None = None
        self._trusted: tuple[Authority, ssl.SSLContext] | None = None

    @property
    def mode(self) -> str:
        claimed = self._claims.get("tls")
        return self._settings.tls or (str(claimed) if claimed in (tls.ON, tls.OFF) else tls.AUTO)

    def identify(self, identity: tls.Identity) -> None:
        """Show this certificate from now on."""
        self._identity, self._trusted = identity, None

    def daemon(self, address: Address) -> Connection:
        connection = Connection.open(address, "the daemon")
        connection.caller = int.from_bytes(os.urandom(8)) if self._recalls else 0
        with connection.closed_on_error():
            _keep_alive(connection.socket)
            token = self._token()
            claims = read_claims(token)
            if claims.get("ca") != self._claims.get("ca"):
                self._trusted = None
            self._claims = claims
            self._secure(connection, tls.DAEMON_NAME, address.dialable().host, GREETING_TIMEOUT_S, address)
            connection.greet(token, GREETING_TIMEOUT_S)
        return connection

    def node(self, name: str, address: Address, ticket: str, timeout_s: float) -> Connection:
        connection = Connection.open(address, name, name)
        with connection.closed_on_error():
            self._secure(connection, tls.node_name(name), address.host, timeout_s, self.daemon_address)
            connection.greet(ticket, timeout_s)
        return connection

    def _secure(
        self, connection: Connection, name: str, host: str, timeout_s: float, daemon: Address
    ) -> None:
        if tls.is_needed(self.mode, connection.peer_host):
            authority, context = self.trust(daemon)
            try:
                connection.start_tls(context, host if authority.host_names else name, timeout_s)
            except Denied:
                self._trusted = None  # The CA's certificate may have been renewed since we fetched it.
                raise

    def trust(self, daemon: Address | None = None) -> tuple[Authority, ssl.SSLContext]:
        if trusted := self._trusted:
            return trusted
        if self._settings.tls_ca:
            authority = Authority(tls.read_pem(self._settings.tls_ca, "TLS_CA"), host_names=True)
        else:
            authority = self._fetch_authority(daemon or self.daemon_address)
        trusted = self._trusted = authority, tls.client_context(authority, self._identity)
        return trusted

    def _fetch_authority(self, daemon: Address) -> Authority:
        with closing(Connection.open(daemon, "the daemon")) as connection:
            connection.silence_max_s = GREETING_TIMEOUT_S
            try:
                authority = connection.call(GetAuthority())
            except NotActive as error:
                raise NotActive(str(error)) from None  # A peer that is not verified points us nowhere.
        try:
            if tls.fingerprint(authority) == self._claims.get("ca"):
                return authority
        except Invalid:
            pass
        raise Denied(
            f"{connection.peer} does not have the certificate that the credential names; check the "
            "address, and if that daemon lost its home folder, start it with --restore BACKUP"
        )
