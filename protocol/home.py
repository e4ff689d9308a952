"""Where things are under the home folder, which is how programs on one machine find each other."""

import os
from dataclasses import dataclass

from protocol.address import Address, parse_addresses
from protocol.errors import Unreachable, from_os


def default_home() -> str:
    data = os.environ.get("XDG_DATA_HOME") or os.path.expanduser("~/.local/share")
    return os.path.abspath(os.path.join(data, "yamafs"))


@dataclass(frozen=True)
class Home:
    path: str

    @property
    def metadata(self) -> str:
        return f"{self.path}/metadata"

    @property
    def set_aside(self) -> str:
        return f"{self.path}/set-aside"

    @property
    def settings(self) -> str:
        return f"{self.path}/yamafs.conf"

    @property
    def lock(self) -> str:
        return f"{self.path}/daemon.lock"

    @property
    def address(self) -> str:
        return f"{self.path}/daemon.address"

    @property
    def cluster_secrets(self) -> str:
        return f"{self.path}/secrets/cluster.json"

    @property
    def admin_token(self) -> str:
        return f"{self.path}/secrets/admin.token"

    @property
    def node_token(self) -> str:
        return f"{self.path}/secrets/node.token"

    def node_secrets(self, node: str) -> str:
        return f"{self.path}/secrets/node-{node}.json"

    def log(self, program: str) -> str:
        return f"{self.path}/logs/{program}.log"

    def data(self, node: str) -> str:
        return f"{self.path}/nodes/{node}/data.bin"

    def daemon_addresses(self) -> tuple[Address, ...]:
        """The address that this home's daemon listens on, then those of any that can take its place."""
        try:
            with open(self.address, encoding="utf-8", errors="replace") as file:
                return parse_addresses(file.read().strip())
        except FileNotFoundError:
            raise Unreachable(
                f"no daemon is running in {self.path}; start one with `yamafs --local 3`, "
                "or name one with --filesystem HOST:PORT"
            ) from None
        except OSError as error:
            raise from_os(error, f"cannot read {self.address}") from None
