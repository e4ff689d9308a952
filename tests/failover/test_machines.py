"""A failover between machines, where a lost daemon refuses no connection and closes none."""

import shlex

from tests.support.cluster import DATANODE
from tests.support.etcd import Etcd, EtcdCluster
from tests.support.namespaces import PROGRAMS, Network
from tests.support.needs import need_programs, need_root


class Machines(EtcdCluster):
    """etcd and the clients are on the host `office`, and every other process is on its own."""

    def __init__(self, folder, etcd, network, **settings):
        super().__init__(folder, etcd, **settings)
        self.network = network
        self.addresses = {name: f"{network.host(name).address}:5040" for name in self.addresses}
        self.filesystem = ",".join(self.addresses.values())
        (self.home / "daemon.address").write_text(self.filesystem)

    def spawn(self, name, command, **settings):
        return super().spawn(name, [*self.network.host(name).prefix, *command], **settings)


def test_a_client_and_an_invited_node_follow_when_the_active_daemons_cable_is_pulled(tmp_path):
    need_root()
    need_programs("etcd", *PROGRAMS)
    with Network() as network, (office := network.host("office")).entered():
        etcd = Etcd(tmp_path / "etcd", members=1)
        public = f"{office.address}:{etcd.ports[0]}"
        etcd.flags.append(f"--listen-client-urls=http://{public},http://{etcd.endpoints}")
        with etcd, Machines(tmp_path, etcd.wait_for_quorum(), network, ETCD=public, ETCD_LEASE=2) as site:
            site.start_daemon()
            site.wait_for_standbys()
            for name in ("Nodo1", "Nodo2"):
                flags = shlex.split(site.run("node", "invite", name).stdout.decode())[1:]
                site.spawn(name, [*DATANODE, *flags, "--size=8M"], HOME=tmp_path / name)
                site.wait_for_node(name, "live", "waiting")
            fs, lost = site.fs, site.active()
            fs.format()
            fs.write_bytes("/log", b"one\n")
            with fs.open("/log", "ab") as file:
                file.write(b"two\n")
                network.host(lost).link_down()
            assert site.active() != lost
            listed = f"{site.addresses[lost]},{site.filesystem}"
            assert site.run("cat", "/log", FILESYSTEM=listed).stdout == b"one\ntwo\n"
            network.host(lost).link_up()
            site.wait_for_standbys()
            assert site.standby() == lost
