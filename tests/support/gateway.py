"""A real gateway process in front of a test cluster."""

import re

import requests

from tests.support.cluster import PATIENCE_S, YAMAFS, wait_until


class Gateway:
    """`gateway.request("GET", "/files/a")` acts as the admin; `token=` names another, and "" nobody."""

    def __init__(self, cluster, *flags, name="gateway", **settings):
        self.cluster = cluster
        (cluster.folder / f"{name}.out").unlink(missing_ok=True)
        self.process = cluster.spawn(name, [*YAMAFS, "gateway", "--listen=127.0.0.1:0", *flags], **settings)

        def link():
            assert self.process.poll() is None, cluster.output(name)
            return re.search(r"^(https?://\S+)/$", cluster.output(name), re.MULTILINE)

        self.url = wait_until(link, "the gateway to listen")[1]
        self.port = int(self.url.rpartition(":")[2])

    @property
    def token(self):
        return (self.cluster.home / "secrets" / "admin.token").read_text().strip()

    def request(self, method, path, token=None, headers=None, **options):
        token = self.token if token is None else token
        headers = {**({"Authorization": f"Bearer {token}"} if token else {}), **(headers or {})}
        with requests.Session() as session:
            session.trust_env = False  # No proxy of the machine's.
            return session.request(method, self.url + path, headers=headers, timeout=PATIENCE_S, **options)
