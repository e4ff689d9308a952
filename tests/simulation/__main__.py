"""Run many seeds: `python -m tests.simulation --seeds 1000`. Replay one: `--first 17 --seeds 1 --trace`."""

import argparse
import logging
import sys
import time
import traceback
from collections import Counter

from xxhash import xxh3_64

from tests.simulation.story import make_world, play


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the first of them")
    parser.add_argument("--trace", action="store_true", help="print each request, fault and log line")
    parser.add_argument("--counts", action="store_true", help="print how often each thing happened")
    options = parser.parse_args()
    logging.disable(logging.NOTSET if options.trace else logging.CRITICAL)
    failed, counts, events, digest = [], Counter(), 0, xxh3_64()
    for seed in range(options.first, options.first + options.seeds):
        world = make_world(seed)
        if not (_passes_traced if options.trace else _passes)(seed, world):
            failed.append(seed)
        counts += world.counts
        events += world.clock.events_run
        digest.update(repr((world.trace, world.invariants.blocks, world.clock.events_run)).encode())
    if options.counts:
        for kind, count in sorted(counts.items()):
            print(f"{count:10,} {kind}")
    print(f"{options.seeds:,} seeds, {events:,} events, {time.process_time():.0f} s of CPU")
    print(f"digest {digest.hexdigest()}; failed: {failed or 'none'}")
    return 1 if failed else 0


def _passes(seed, world):
    try:
        play(world)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        print(f"seed {seed} failed at {world.clock.now_s:.3f} s, in {place.name}: {error!r}", flush=True)
        return False
    return True


def _passes_traced(seed, world):
    handler = logging.Handler()
    handler.emit = lambda record: world.trace.append((world.clock.now_s, "   log:", record.getMessage()))
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    passed = _passes(seed, world)
    for time_s, *words in world.trace:
        print(f"{time_s:8.3f}", *words)
    return passed


if __name__ == "__main__":
    sys.exit(main())
