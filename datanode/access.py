"""A DataNode's credential and certificate: getting them, keeping them, and renewing them."""

import dataclasses
import logging
import os
import time
from contextlib import closing

from protocol import tls
from protocol.address import is_loopback, parse_addresses
from protocol.connection import Connection
from protocol.credentials import load_secrets, read_claims, read_secret, save_secrets
from protocol.dialer import Dialer
from protocol.errors import Denied, Invalid
from protocol.finder import Finder
from protocol.messages.access import Certify, Join
from protocol.settings import Settings

log = logging.getLogger(__name__)

REREAD_FILES_S = 3600.0


class NoCredential(Exception):
    """Trying again cannot help."""


class NodeAccess:
    """A node uses the credential that an invitation once gave it, or else the home folder's own."""

    def __init__(self, settings: Settings) -> None:
        self._path = settings.home.node_secrets(settings.name)
        self._token = self._key = self._invitation_id = self._renewed_for = ""
        self._renew_at = 0.0
        if os.path.exists(self._path):
            fields = ["token", "key", "invitation", "filesystem"]
            advice = f"delete it, and join again with `node invite {settings.name}`"
            self._token, self._key, self._invitation_id, address = load_secrets(self._path, fields, advice)
            settings = dataclasses.replace(
                settings, filesystem=settings.filesystem or parse_addresses(address)
            )
        if settings.invite:
            claims = read_claims(settings.invite)
            if (claims.get("role"), claims.get("sub")) != ("invited", settings.name):
                raise Invalid(
                    f"--invite is no invitation for {settings.name}; use the line from `node invite`"
                )
            if settings.fingerprint not in ("", claims.get("ca")):
                raise Invalid("--fingerprint does not belong to this invitation; paste the line again")
        self.settings = settings
        self.dialer = Dialer(settings, self._credential)
        self.finder = Finder(settings, self.dialer)
        self.policy = tls.Policy(settings.tls or tls.AUTO)
        if identity := tls.own_identity(settings):
            tls.server_context(identity, None)  # Bad files are refused at the start.

    def _credential(self) -> str:
        path = self.settings.node_token_file
        if token := self._token or read_secret(path or self.settings.home.node_token):
            return token
        if path:
            raise NoCredential(f"NODE_TOKEN_FILE, {path}, is missing or empty")
        name = self.settings.name
        raise NoCredential(
            f"{name} has no credential, and {self.settings.home.path} is not the daemon's home; "
            f"run `node invite {name}` there, and paste the line that it prints here"
        )

    def connect(self, deadline_s: float = 0.0) -> Connection:
        """A connection to register on, which shows our certificate if it is TLS."""
        if self.settings.invite and read_claims(self.settings.invite).get("jti") != self._invitation_id:
            self._join(deadline_s)
        connection = self.finder.connect(deadline_s)
        daemon = connection.address
        assert daemon
        self.policy.mode = self.dialer.mode
        listen = self.settings.listen
        exposed = daemon.is_wildcard or bool(listen and listen.host and not is_loopback(listen.host))
        needs_certificate = connection.is_encrypted or (exposed and self.dialer.mode != tls.OFF)
        if not needs_certificate or (self._renewed_for == self._credential() and not self.is_due):
            return connection
        with closing(connection):
            self._renew(connection)
        return self.finder.connect(deadline_s)

    def _join(self, deadline_s: float) -> None:
        from protocol import keypairs

        settings, key = self.settings, keypairs.new_key()
        save_secrets(f"{self._path}.new", {})  # An invitation must not be spent if it cannot be kept.
        try:
            finder = Finder(settings, Dialer(settings, lambda: settings.invite))
            with closing(finder.connect(deadline_s)) as connection:
                token = connection.call(Join(keypairs.signing_request(key))).token
        except Denied as error:
            raise NoCredential(str(error)) from None
        finally:
            os.unlink(f"{self._path}.new")
        self._token, self._key = token, keypairs.encode_key(key)
        self._invitation_id = read_claims(settings.invite)["jti"]
        kept = {
            "token": token,
            "key": self._key,
            "invitation": self._invitation_id,
            "filesystem": ",".join(map(str, settings.filesystem or [finder.active])),
        }
        save_secrets(self._path, kept)
        log.info("the invitation is spent; from now on the credential in %s is used", self._path)

    @property
    def is_due(self) -> bool:
        return 0 < self._renew_at < time.time()

    def renew(self) -> None:
        with closing(self.finder.connect()) as connection:
            self._renew(connection)

    def _renew(self, connection: Connection) -> None:
        from protocol import keypairs

        identity, rest_s = tls.own_identity(self.settings), REREAD_FILES_S
        if identity is None:
            key = keypairs.decode_key(self._key) if self._key else keypairs.new_key()
            issued = connection.call(Certify(self.settings.name, keypairs.signing_request(key)))
            identity, rest_s = (
                tls.Identity(issued.certificate, keypairs.encode_key(key)),
                issued.renew_after_s,
            )
        self.policy.context = tls.server_context(identity, None)
        self.dialer.identify(identity)
        self._renew_at, self._renewed_for = time.time() + rest_s, self._credential()
