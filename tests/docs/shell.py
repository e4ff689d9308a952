"""Typing the manual's lines into a real shell."""

import subprocess
import sys

from tests.support.cluster import PATIENCE_S


def install_programs(folder):
    """A folder for PATH in which the two programs are this checkout's."""
    folder.mkdir()
    for program, module in (("yamafs", "yamafs"), ("yamafs-datanode", "datanode")):
        (folder / program).write_text(f'#!/bin/sh\nexec "{sys.executable}" -m {module} "$@"\n')
        (folder / program).chmod(0o755)
    return folder


class Shell:
    """Lines that end in `&` become processes of the cluster, which ends them."""

    def __init__(self, cluster, programs, env, prefix=()):
        self._cluster = cluster
        self._env = {**env, "PATH": f"{programs}:{env['PATH']}"}
        self._prefix = list(prefix)
        self._exports = ""

    def type(self, line, name=None):
        options = {"env": self._env, "cwd": self._cluster.folder, "stdin": subprocess.DEVNULL}
        if line.startswith("export "):
            self._exports += f"{line}\n"
            return None
        command = [*self._prefix, "sh", "-c", f"{self._exports}exec {line.removesuffix('&')}"]
        if not line.endswith("&"):
            return subprocess.run(command, **options, capture_output=True, text=True, timeout=PATIENCE_S)
        with open(self._cluster.folder / f"{name}.out", "ab") as out:
            self._cluster.processes[name] = subprocess.Popen(command, **options, stdout=out, stderr=out)
        return None

    def succeed(self, line):
        result = self.type(line)
        assert result is None or result.returncode == 0, result.stdout + result.stderr
        return result and result.stdout
