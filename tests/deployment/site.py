"""Run what a deployment file describes as plain processes: a network namespace for each container, folders
for its volumes, and a hosts file for DNS."""

import json
import os
import re
import subprocess

import requests

from tests.docs.pages import SALES
from tests.docs.shell import install_programs
from tests.support.cluster import CHECKOUT, PATIENCE_S

CONF = CHECKOUT / "conf"
_WITH_HOSTS = ("unshare", "--mount", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"')


def stage(name):
    """One stage of the Dockerfile, as pairs of an instruction and its arguments."""
    text = (CONF / "Dockerfile").read_text().replace("\\\n", "")
    lines = re.search(rf"^FROM \S+ AS {name}\n(.*?)(?=^FROM |\Z)", text, re.MULTILINE | re.DOTALL)[1]
    return re.findall(r"^([A-Z]+) (.*)$", lines, re.MULTILINE)


def image(name):
    """The command and the environment that an image gives its containers."""
    steps = stage(name.removeprefix("yamafs-"))
    env = dict(text.split("=", 1) for step, text in steps if step == "ENV" and not text.startswith("PATH="))
    return json.loads(dict(steps)["CMD"]), env


class Container:
    """`mounts` maps paths inside to real folders. A path that is in no volume fails the test."""

    def __init__(self, site, name, command, env, mounts, machine=None):
        self.name, self.command, self.mounts = name, command, mounts
        self.host = site.network.host(machine or name)
        self._site, self._env = site, env

    def real(self, text):
        def in_volume(match):
            assert match[0] in self.mounts, f"{text} is in no volume of {self.name}"
            return str(self.mounts[match[0]])

        return re.sub(r"/(var/lib|etc|opt)/[\w-]+", in_volume, text)

    def _launch(self, command):
        env = {key: self.real(value) for key, value in self._env.items()}
        return {
            "args": [*self.host.prefix, *_WITH_HOSTS, self._site.hosts, *map(self.real, command)],
            "env": {
                "PATH": f"{self._site.programs}:{os.environ['PATH']}",
                "PYTHONPATH": str(CHECKOUT),
                **env,
            },
            "cwd": self._site.cluster.folder,
            "stdin": subprocess.DEVNULL,
        }

    def start(self):
        with open(self._site.cluster.folder / f"{self.name}.out", "ab") as out:
            process = subprocess.Popen(**self._launch(self.command), stdout=out, stderr=out)
        self._site.cluster.processes[self.name] = process
        return process

    def run(self, *command):
        """Like `docker exec`. A failure is an `OSError`, which `wait_until` takes for not yet."""
        result = subprocess.run(**self._launch(command), capture_output=True, text=True, timeout=PATIENCE_S)
        if result.returncode:
            raise OSError(result.stderr)
        return result.stdout

    def status(self):
        return json.loads(self.run("yamafs", "status", "--json"))

    def http(self, method, url, token="", **options):
        with self.host.entered(), requests.Session() as session:
            session.trust_env = False
            headers = {"Authorization": f"Bearer {token}"}
            return session.request(method, url, headers=headers, timeout=PATIENCE_S, **options)


class Site:
    def __init__(self, cluster, network):
        self.cluster, self.network = cluster, network
        self.programs = install_programs(cluster.folder / "bin")
        self.hosts = cluster.folder / "hosts"
        self.hosts.write_text("127.0.0.1 localhost\n")

    def volume(self, name):
        (folder := self.cluster.folder / "volumes" / name).mkdir(parents=True, exist_ok=True)
        return folder

    def publish(self, container, host_name):
        with self.hosts.open("a") as hosts:
            hosts.write(f"{container.host.address} {host_name}\n")


def store_sales(gateway, url, token, **options):
    answer = gateway.http("PUT", f"{url}/files/sales.csv", token, data=SALES, **options)
    assert answer.status_code == 201, answer.text


def has_sales(gateway, url, token, **options):
    return gateway.http("GET", f"{url}/webhdfs/v1/sales.csv?op=OPEN", token, **options).content == SALES
