import re
import shutil
import subprocess

from tests.deployment.site import CONF, Container, has_sales, store_sales
from tests.docs.shell import install_programs
from tests.support.cluster import wait_until
from tests.support.needs import need_programs

UNITS = CONF / "systemd"


def test_systemd_finds_no_fault_in_the_units(tmp_path):
    need_programs("systemd-analyze")
    install_programs(tmp_path / "bin")  # It checks that the programs exist.
    for unit in UNITS.glob("*.service"):
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/yamafs", str(tmp_path)))
    names = ["yamafs-daemon.service", "yamafs-node@disk1.service", "yamafs-gateway.service"]
    result = subprocess.run(
        ["systemd-analyze", "verify", *(tmp_path / name for name in names)], capture_output=True
    )
    assert result.returncode == 0 and b"yamafs" not in result.stdout + result.stderr, result.stderr


def test_the_units_commands_make_a_system_from_the_example_settings(site):
    def service(unit, instance=""):
        keys = dict(re.findall(r"^(\w+)=(.*)$", (UNITS / f"{unit}.service").read_text(), re.MULTILINE))
        assert f"u {keys['User']} " in (UNITS / "sysusers.conf").read_text()
        state = {f"/var/lib/{keys['StateDirectory']}": site.volume(keys["StateDirectory"])}
        mounts = {"/opt/yamafs": site.programs.parent, "/etc/yamafs": etc, **state}
        command = keys["ExecStart"].replace("%i", instance).split()
        return Container(site, unit + instance, command, {}, mounts, machine="machine")

    def yamafs(*words):
        return daemon.run("yamafs", "--home", "/var/lib/yamafs", *words).strip()

    etc = site.volume("etc")
    for name in ("daemon", "gateway", "node-disk1", "node-disk2"):
        shutil.copy(CONF / f"{name.partition('-')[0]}.conf", etc / f"{name}.conf")
    daemon, gateway = service("yamafs-daemon"), service("yamafs-gateway")
    services = [daemon, service("yamafs-node@", "disk1"), service("yamafs-node@", "disk2"), gateway]
    for one in services:
        one.start()
    wait_until(lambda: {"disk1", "disk2"} <= set(yamafs("status").split()), "the nodes to register")
    yamafs("format")
    url, token = "http://127.0.0.1:9870", yamafs("token", "create", "me", "--role", "writer")
    wait_until(lambda: gateway.http("GET", f"{url}/readyz").ok, "the gateway to be ready")
    store_sales(gateway, url, token)
    assert has_sales(gateway, url, token)
    assert [site.cluster.stop(one.name) for one in reversed(services)] == [0] * 4
