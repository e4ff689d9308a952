"""Keep Python's collector away from the state: a full collection stops the loop to visit every file."""

import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager


def _freeze_survivors(phase: str, info: dict[str, int]) -> None:
    """Each file is visited only once. The price is that a tree which `format` drops keeps its memory."""
    if phase == "stop" and info["generation"] == 2:
        gc.freeze()


@contextmanager
def building_state() -> Iterator[None]:
    """A million new files would set off many collections that find nothing."""
    gc.disable()
    try:
        yield
        gc.freeze()
        if _freeze_survivors not in gc.callbacks:
            gc.callbacks.append(_freeze_survivors)
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
            trim(0)  # The nodes' arrays grew side by side, and left holes that glibc would keep.
    finally:
        gc.enable()


def free_dropped_state() -> None:
    gc.unfreeze()
    gc.collect()
