"""The medians as a table against the aims, and as plots."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.speed.bench import OUR_MOUNT, OURS
from benchmarks.speed.large import DISK
from benchmarks.speed.link import BARE, LINK
from benchmarks.speed.small import SYNCS

Medians = dict[str, dict[str, float]]
PEER = "the fastest peer"

# Our figure, the work that it is compared in, what with, and the least ratio that we aim for.
AIMS = [
    ("Big binary file in, MiB/s", "write binary", "write binary", DISK, 0.75),
    ("Big binary file in, MiB/s", "write binary", "write binary", PEER, 1.5),
    ("Big text file in, MiB/s", "write text", "write binary", DISK, 0.75),
    ("Big text file in, MiB/s", "write text", "write binary", PEER, 1.5),
    ("Big file read, MiB/s", "read", "read", PEER, 3),
    ("Upload over 1 Gbit/s with TLS, MiB/s", "shaped link", "shaped link", LINK, 0.85),
    ("Tree in, files/s", "tree in", "tree in", PEER, 5),
    ("Tree out, files/s", "tree out", "tree out", PEER, 5),
    ("Durable creates, one at a time, /s", "create", "create", PEER, 1),
    ("Reads, one at a time, /s", "read small", "read small", PEER, 1),
    ("Stats, one at a time, /s", "stat", "stat", PEER, 1),
    ("Rebuilding a dead node, s", "rebuild", "rebuild", PEER, 1),
]
# The work that our mount does as the peers' mounts do, and the aim if there is one.
MOUNT_AIMS = [
    ("Mount: big file in, MiB/s", "write binary", 1),
    ("Mount: big file read, MiB/s", "read", 1),
    ("Mount: tree in, files/s", "tree in", None),
    ("Mount: tree out, files/s", "tree out", None),
    ("Mount: durable creates, /s", "create", None),
    ("Mount: small reads, /s", "read small", None),
    ("Mount: stats, /s", "stat", None),
]
CROWDS = {"write": "MiB/s written", "read": "MiB/s read", "create": "creates/s"}


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 20 else f"{value:.1f}"


def _row(label: str, ours: float, rival: str, theirs: float, ratio: float, aim: float | None) -> str:
    verdict = "" if aim is None else f"{aim:g}" if ratio >= aim else f"{aim:g}, missed"
    return f"| {label} | {_number(ours)} | {rival}: {_number(theirs)} | {ratio:.2f} | {verdict} |"


def table(medians: Medians) -> Iterator[str]:
    yield "| Work | yamafs | Against | Ratio | Aim |"
    yield "|---|---|---|---|---|"
    rows = [(OURS, *row) for row in AIMS]
    rows += [(OUR_MOUNT, label, work, work, PEER, aim) for label, work, aim in MOUNT_AIMS]
    for us, label, work, their_work, rival, aim in rows:
        if us not in medians.get(work, ()):
            continue
        ours, others, in_seconds = medians[work][us], medians[their_work], work == "rebuild"
        peers = [who for who in others if who not in (OURS, OUR_MOUNT, DISK, LINK, BARE, SYNCS)]
        if rival == PEER and not peers:
            yield f"| {label} | {_number(ours)} | no peer was given | | {aim or ''} |"
            continue
        if rival == PEER:
            rival = (min if in_seconds else max)(peers, key=others.__getitem__)
        theirs = others[rival]
        yield _row(label, ours, rival, theirs, theirs / ours if in_seconds else ours / theirs, aim)
    for work, unit in CROWDS.items():
        if by := medians.get(f"{work} by clients"):
            yield _row(f"16 clients, {unit}", by["16"], "one client", by["1"], by["16"] / by["1"], 1)


def plot(medians: Medians, folder: Path) -> None:
    import matplotlib

    matplotlib.use("svg")
    matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "yamafs", "font.size": 9})
    matplotlib.rcParams["axes.titlesize"] = 8.5  # Any larger, and the longest title is cut off.
    from matplotlib import pyplot

    def draw(name: str, panels: dict[str, str], columns: int, x_label: str = "") -> None:
        panels = {work: title for work, title in panels.items() if work in medians}
        if not panels:
            return
        rows = -(-len(panels) // columns)
        figure, grid = pyplot.subplots(rows, columns, figsize=(3.2 * columns, 2.1 * rows), squeeze=False)
        for axes in grid.flat[len(panels) :]:
            axes.set_visible(False)
        for axes, (work, title) in zip(grid.flat, panels.items(), strict=False):
            by = medians[work]
            names = sorted(by, key=int) if x_label else sorted(by, key=by.__getitem__)
            colours = ["#2563eb" if x_label or who in (OURS, OUR_MOUNT) else "#9ca3af" for who in names]
            bars = (axes.bar if x_label else axes.barh)(names, [by[who] for who in names], color=colours)
            axes.bar_label(bars, [_number(by[who]) for who in names], padding=2)
            axes.set(title=title, xlabel=x_label, **{"yticks" if x_label else "xticks": []})
            axes.margins(**{"y" if x_label else "x": 0.22})
            axes.spines[["top", "right", "left" if x_label else "bottom"]].set_visible(False)
        figure.tight_layout()
        figure.savefig(folder / f"{name}.svg", metadata={"Date": None, "Creator": None})

    folder.mkdir(parents=True, exist_ok=True)
    draw("peers", {work: label for label, work, theirs, *_ in AIMS if work == theirs}, 3)
    draw("copies", {"write by copies": "Big file in, MiB/s"}, 1, "copies")
    draw("clients", {f"{work} by clients": f"In all, {unit}" for work, unit in CROWDS.items()}, 3, "clients")
