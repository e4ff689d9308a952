"""The prompt, on a real terminal."""

import io
import os
import re
from contextlib import contextmanager

import pexpect

from tests.support import tables
from tests.support.cluster import PATIENCE_S, YAMAFS, environment, wait_until
from tests.support.inputs import noise
from yamafs.client.upload import WAVE_BYTES

UP = "\x1b[A"
READING_KEYS = "\x1b[?2004h"  # The prompt turns bracketed paste on, each time that it is ready.


class Terminal(pexpect.spawn):
    def ready(self):
        """Wait for the next prompt, and return the plain text that came before it."""
        self.expect_exact(READING_KEYS)
        return re.sub(r"\x1b\[[\d;?]*[a-zA-Z]|\r", "", self.before)

    def enter(self, keys):
        self.send(f"{keys}\r")
        self.expect_exact("\x1b[?2004l")
        return self.ready()

    def complete(self, typed, completed):
        self.send(f"{typed}\t")
        self.expect_exact(completed)

    def ending(self):
        self.expect(pexpect.EOF)
        self.close()
        return self.exitstatus


@contextmanager
def terminal(cluster, *words, cwd=None):
    env = environment(cluster.home, DAEMON_WAIT=0) | {"TERM": "xterm", "PROMPT_TOOLKIT_NO_CPR": "1"}
    options = {"encoding": "utf-8", "timeout": PATIENCE_S, "dimensions": (40, 200)}
    with Terminal(YAMAFS[0], [*YAMAFS[1:], *words], env=env, cwd=cwd or cluster.folder, **options) as screen:
        screen.delaybeforesend = None
        screen.logfile_read = io.StringIO()
        yield screen
        assert "Traceback" not in screen.logfile_read.getvalue()


def test_history_lasts_from_one_session_to_the_next(common):
    with terminal(common, "console") as screen:
        screen.ready()
        screen.enter("mkdir tides")
        screen.sendeof()
        assert screen.ending() == 0
    with terminal(common, "console") as screen:
        screen.ready()
        screen.expect_exact("yamafs:/>")
        screen.send("mk")
        screen.expect_exact("dir tides")  # Suggested from the history, which has therefore been loaded.
        assert "/tides already exists" in screen.enter(f"\x15{UP}")
        screen.enter("cd tides")
        screen.expect_exact("yamafs:/tides>")
        screen.send("exit\r")
        assert screen.ending() == 0


def test_tab_completes_commands_flags_paths_and_nodes(common, tmp_path):
    (common.home / "history").unlink(missing_ok=True)
    (tmp_path / "sea level.csv").write_text("1,2\n")
    common.fs.mkdir("/weather")
    with terminal(common, "console", cwd=tmp_path) as screen:
        screen.ready()
        screen.complete("cpf", "rom")
        screen.complete(" --bin", "ary")
        screen.complete(" se", "level.csv")
        screen.complete(" yamafs:/w", "eather/")
        assert "stored 1 file, 4 B" in screen.enter("")
        assert common.fs.stat("/weather/sea level.csv").type == "binary"
        screen.complete("cpblock weather/s", "level.csv")
        screen.complete(" 0 N", "odo")


def test_format_asks_before_files_are_lost(common):
    common.fs.write_bytes("/f", b"precious")
    with terminal(common, "console") as screen:
        screen.ready()
        for keys, outcome in [("\r", "nothing was changed"), ("\x03", "cancelled"), ("y\r", "formatted")]:
            assert common.fs.exists("/f")
            screen.send("format\r")
            screen.expect(r"1 file.*\[y/N\]")
            screen.send(keys)
            assert outcome in screen.ready()
        assert "formatted" in screen.enter("format")
    assert not common.fs.exists("/f")


def test_a_file_cannot_steer_the_terminal(common):
    common.fs.write_bytes("/f", b"\x1b[2Ja\tb\r\n\xff")
    with terminal(common, "cat", "/f") as screen:
        assert screen.read() == "\\x1b[2Ja\tb\r\n\\xff\r\n"


def test_ctrl_c_cancels_a_transfer_and_leaves_the_daemon_and_its_nodes_running(make_cluster):
    cluster = make_cluster()
    os.mkfifo(cluster.folder / "endless")
    with terminal(cluster, "--local=2", "--size=1G", "--listen=127.0.0.1:0") as screen:
        assert "stable" in screen.ready()
        screen.send("cpfrom endless /\r")
        with open(cluster.folder / "endless", "wb", buffering=0) as source:
            source.write(noise(WAVE_BYTES))
            wait_until(
                lambda: (
                    source.write(noise(WAVE_BYTES // 10)) and not screen.expect(["B/s", pexpect.TIMEOUT], 0.1)
                ),
                "a progress bar",
            )
            assert cluster.used_slots()
            screen.sendintr()
            assert "cpfrom: cancelled" in screen.ready()
        assert (cluster.fs.listdir("/"), cluster.used_slots()) == ([], 0)
        screen.send("half a line\x03")
        screen.ready()
        assert len(re.findall(r"Nodo\d +live", screen.enter("nodes"))) == 2
        screen.sendeof()
        assert screen.ending() == 0


def test_a_clean_local_start_asks_before_it_formats(make_cluster):
    cluster, local = make_cluster(), ["--local=2", "--listen=127.0.0.1:0"]
    cluster.run(*local, input=b"cpfrom - /f\nprecious")
    with terminal(cluster, "--clean", *local) as screen:
        screen.expect_exact("[y/N]")
        screen.send("n\r")
        assert "unformatted" in screen.ready()
        screen.sendeof()
        assert screen.ending() == 0
    (aside,) = (cluster.home / "set-aside").iterdir()
    assert cluster.run(f"--restore={aside}", *local, input=b"cat f").stdout == b"precious"


def test_closing_the_terminal_stops_the_daemon_cleanly(make_cluster):
    cluster = make_cluster()
    with terminal(cluster, "--local=2", "--listen=127.0.0.1:0") as screen:
        screen.ready()
        screen.enter("mkdir kept")
        screen.ptyproc.fileobj.close()
        wait_until(lambda: not screen.isalive(), "the daemon to end")
    assert not (cluster.home / "daemon.address").exists()
    assert tables.directories(cluster.metadata)[1] == (1, "kept", 0)


def test_a_separate_console_outlasts_a_restart_of_the_daemon(make_cluster):
    cluster = make_cluster().boot(nodes=2)
    cluster.fs.mkdir("/kept")
    with terminal(cluster, "console") as screen:
        screen.ready()
        cluster.stop("daemon")
        assert "ls: no daemon is running" in screen.enter("ls")
        cluster.start_daemon()
        assert "kept/" in screen.enter("ls")
