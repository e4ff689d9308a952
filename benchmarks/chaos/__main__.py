"""`python -m benchmarks.chaos`. Without `--etcd` it needs root, for network namespaces of its own."""

import argparse
import os
import shutil
import signal
import statistics
import sys
import tempfile
import time
from collections import Counter

from benchmarks import chaos as package
from benchmarks.chaos.failover import PAUSE_MAX_S, run_failovers
from benchmarks.chaos.run import run_chaos
from tests.support.namespaces import PROGRAMS

VERDICTS = {
    "lost": "acknowledged files lost",
    "wrong": "wrong reads",
    "leaked": "slots leaked",
    "crashed": "crashes",
    "stuck": "failures to heal",
}
ETCD_VERDICTS = {
    "split": "times with two active daemons",
    "slow": f"kinds of fault with a pause over {PAUSE_MAX_S:g} s",
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.chaos", description=package.__doc__)
    parser.add_argument("--faults", type=int, default=200, help="how many to inject (default: 200)")
    parser.add_argument("--seconds", type=int, default=1200, help="start no round after this (default: 1200)")
    parser.add_argument("--seed", type=int, default=1, help="fixes the faults and their order (default: 1)")
    parser.add_argument("--verbose", action="store_true", help="show each fault")
    parser.add_argument(
        "--etcd", action="store_true", help="harm two daemons and their etcd, and time each pause"
    )
    options = parser.parse_args()
    if options.etcd and not shutil.which("etcd"):
        sys.exit("chaos --etcd needs the program etcd")
    if not options.etcd and (os.geteuid() or not all(map(shutil.which, PROGRAMS))):
        sys.exit(f"chaos needs root and the programs {', '.join(PROGRAMS)}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    def log(text):
        if options.verbose or not text.startswith(" "):
            print(time.strftime("%H:%M:%S"), text, flush=True)

    folder, started_s = tempfile.mkdtemp(prefix="yamafs-chaos-"), time.monotonic()
    try:
        run = run_failovers if options.etcd else run_chaos
        chaos = run(folder, options.seed, options.faults, options.seconds, log)
    except KeyboardInterrupt:
        shutil.rmtree(folder)
        sys.exit("interrupted")
    violations, injected = chaos.record.violations, chaos.injected.total()
    print(f"\n{injected} faults in {time.monotonic() - started_s:.0f} s, with seed {options.seed}")
    verdicts = VERDICTS | ETCD_VERDICTS if options.etcd else VERDICTS
    found = Counter(kind for kind, _ in violations)
    rows = [*chaos.injected.most_common(), *chaos.record.counts.items()]
    rows += [("files at the end", chaos.files_checked), *((text, found[k]) for k, text in verdicts.items())]
    for name, count in rows:
        print(f"{count:8,}  {name}")
    if options.etcd:
        print("\nThe longest pause of any user, in seconds:\n  median   worst")
        for kind, pauses in chaos.pauses.items():
            print(f"{statistics.median(pauses):8.1f}{max(pauses):8.1f}  {kind}")
        for error in chaos.record.errors[:20] if options.verbose else ():
            print(f"{type(error).__name__}: {error}")
    for kind, text in violations[:20]:
        print(f"{kind}: {text}", file=sys.stderr)
    if violations:
        sys.exit(f"FAILED; the logs and the disks are kept in {folder}")
    shutil.rmtree(folder)
    if injected < options.faults:
        sys.exit(f"the time ran out after {injected} of {options.faults} faults")


if __name__ == "__main__":
    main()
