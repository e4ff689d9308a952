"""Orders of calls that the kernel can produce, but not on demand."""

import os
import threading

from yamafs.adapters.mount.volume import Volume


def test_a_late_release_does_not_drop_the_draft_of_the_next_open(common, monkeypatch):
    common.fs.write_bytes("/f", b"old")
    volume = Volume(common.fs)
    first = volume.open("/f", os.O_RDONLY)
    file, attach, discard = first.file, volume._attach, first.file.discard
    releasing = threading.Thread(target=volume.release, args=[first])
    is_unlisted, is_attached, is_written = (threading.Event() for _ in range(3))

    def attach_amid_the_release(*arguments):
        releasing.start()
        is_unlisted.wait()
        try:
            return attach(*arguments)
        finally:
            is_attached.set()

    def discard_as_late_as_can_be():
        if threading.current_thread() is releasing:
            is_unlisted.set()
            is_attached.wait()
            if not file.lock._is_owned():
                is_written.wait()
        discard()

    monkeypatch.setattr(volume, "_attach", attach_amid_the_release)
    monkeypatch.setattr(file, "discard", discard_as_late_as_can_be)
    second = volume.open("/f", os.O_WRONLY | os.O_TRUNC)
    second.write(b"new", 0)
    is_written.set()
    releasing.join()
    second.flush()
    assert common.fs.read_bytes("/f") == b"new"
