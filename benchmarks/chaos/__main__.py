"""`python -m benchmarks.chaos`. It needs root, for network namespaces of its own."""

import argparse
import os
import shutil
import signal
import sys
import tempfile
import time
from collections import Counter

from benchmarks import chaos as package
from benchmarks.chaos.run import run_chaos
from tests.support.namespaces import PROGRAMS

VERDICTS = {
    "lost": "acknowledged files lost",
    "wrong": "wrong reads",
    "leaked": "slots leaked",
    "crashed": "crashes",
    "stuck": "failures to heal",
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.chaos", description=package.__doc__)
    parser.add_argument("--faults", type=int, default=200, help="how many to inject (default: 200)")
    parser.add_argument("--seconds", type=int, default=1200, help="start no round after this (default: 1200)")
    parser.add_argument("--seed", type=int, default=1, help="fixes the faults and their order (default: 1)")
    parser.add_argument("--verbose", action="store_true", help="show each fault")
    options = parser.parse_args()
    if os.geteuid() or not all(map(shutil.which, PROGRAMS)):
        sys.exit(f"chaos needs root and the programs {', '.join(PROGRAMS)}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    def log(text):
        if options.verbose or not text.startswith(" "):
            print(time.strftime("%H:%M:%S"), text, flush=True)

    folder, started_s = tempfile.mkdtemp(prefix="yamafs-chaos-"), time.monotonic()
    try:
        chaos = run_chaos(folder, options.seed, options.faults, options.seconds, log)
    except KeyboardInterrupt:
        shutil.rmtree(folder)
        sys.exit("interrupted")
    violations, injected = chaos.record.violations, chaos.injected.total()
    print(f"\n{injected} faults in {time.monotonic() - started_s:.0f} s, with seed {options.seed}")
    found = Counter(kind for kind, _ in violations)
    rows = [*chaos.injected.most_common(), *chaos.record.counts.items()]
    rows += [("files at the end", chaos.files_checked), *((text, found[k]) for k, text in VERDICTS.items())]
    for name, count in rows:
        print(f"{count:8,}  {name}")
    for kind, text in violations[:20]:
        print(f"{kind}: {text}", file=sys.stderr)
    if violations:
        sys.exit(f"FAILED; the logs and the disks are kept in {folder}")
    shutil.rmtree(folder)
    if injected < options.faults:
        sys.exit(f"the time ran out after {injected} of {options.faults} faults")


if __name__ == "__main__":
    main()
