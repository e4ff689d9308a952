"""A cluster with each process on a host of its own."""

from tests.support.cluster import Cluster

DAEMON = "daemon"
PORT = 5040


class Site(Cluster):
    """Use it from a thread that has entered one of the network's hosts."""

    def __init__(self, folder, network, **settings):
        super().__init__(folder, **settings)
        self.network = network

    def spawn(self, name, command, **settings):
        return super().spawn(name, [*self.network.host(name).prefix, *command], **settings)

    def start_daemon(self, *flags, **settings):
        super().start_daemon(f"--listen={self.network.host(DAEMON).address}:{PORT}", *flags, **settings)

    def on_host(self, name):
        return self.network.host(name).entered()


def crashes(site):
    """Processes that ended by themselves, and internal errors that any has logged."""
    ended = [f"{name} ended by itself" for name, one in site.processes.items() if one.poll() is not None]
    logs = [*site.folder.glob("*.out"), *site.folder.glob("*/logs/*")]
    return ended + [f"{log.name} has a traceback" for log in logs if b"Traceback" in log.read_bytes()]
