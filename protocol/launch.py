"""Start a program from a checkout, in its `.venv` if there is one. Any Python 3 must be able to read this."""

import importlib
import importlib.util
import os
import sys


def launch(module: str) -> None:
    checkout = os.path.dirname(os.path.dirname(os.path.realpath(__file__)))
    venv = os.path.join(checkout, ".venv")
    python = os.path.join(venv, "bin", "python")
    if os.path.exists(python) and os.path.realpath(sys.prefix) != os.path.realpath(venv):
        os.execv(python, [python, *sys.argv])
    if sys.version_info < (3, 11):  # noqa: UP036 - this is the one place where an older one gets
        sys.exit("yamafs needs Python 3.11 or newer")
    for needed in ("bitarray", "construct", "cryptography", "jwt", "prompt_toolkit", "xxhash"):
        if not importlib.util.find_spec(needed):
            sys.exit(f"yamafs: {needed} is not installed; run `make run` or `pip install .` in {checkout}")
    sys.exit(importlib.import_module(module).main())
