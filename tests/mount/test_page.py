"""The manual's page on mounting is true."""

from tests.docs.pages import SALES, page, shell_lines
from tests.docs.shell import Shell, install_programs
from tests.support.cluster import PATIENCE_S, environment
from yamafs.cli import PROGRAMS


def test_the_example_runs(site, tmp_path):
    (site.folder / "sales.csv").write_bytes(SALES)
    shell = Shell(site, install_programs(tmp_path / "bin"), environment(site.home))
    (_, start), *rest = shell_lines(page("mount.md"))
    site.fs.format(force=True)
    shell.type(start, "example")
    try:
        output = "".join(shell.succeed(line) for _, line in rest)
        assert site.processes["example"].wait(PATIENCE_S) == 0
    finally:
        site.stop("example")
    assert "data/sales.csv:south,12\n" in output
    assert site.fs.read_bytes("/sales.csv") == SALES + b"south,12\n"


def test_every_option_is_documented():
    assert [one.name for one in PROGRAMS["mount"].options if f"`--{one.name}" not in page("mount.md")] == []
