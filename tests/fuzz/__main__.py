"""Coverage-guided fuzzing: `python -m tests.fuzz TARGET [SECONDS]`, after `pip install '.[fuzz]'`."""

import sys
import tempfile
from pathlib import Path

try:
    import atheris
except ModuleNotFoundError:
    sys.exit("fuzzing needs atheris: pip install '.[fuzz]'")

with atheris.instrument_imports(include=["protocol", "metadata"]):
    from tests.fuzz.targets import TARGETS

if len(sys.argv) not in (2, 3) or sys.argv[1] not in TARGETS:
    sys.exit(f"usage: python -m tests.fuzz {'|'.join(TARGETS)} [SECONDS]")
target, seeds = TARGETS[sys.argv[1]]
corpus = Path(tempfile.mkdtemp(prefix="yamafs-fuzz-"))
for number, seed in enumerate(seeds):
    (corpus / str(number)).write_bytes(seed)
# A slow input, or a large allocation, counts as a crash.
limits = ["-timeout=5", "-malloc_limit_mb=64", "-rss_limit_mb=512", f"-artifact_prefix={corpus}-"]
atheris.Setup([sys.argv[0], str(corpus), f"-max_total_time={[*sys.argv, 60][2]}", *limits], target)
atheris.Fuzz()
