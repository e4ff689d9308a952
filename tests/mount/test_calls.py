"""What single system calls do on the mount, also while another machine changes the same files."""

import ctypes
import errno
import mmap
import os
import random
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from protocol.limits import MIB

BIG = random.Random(0).randbytes(9 * MIB + 17)


@contextmanager
def fails_with(number):
    with pytest.raises(OSError) as caught:
        yield
    assert errno.errorcode[caught.value.errno] == errno.errorcode[number]


def test_reads_at_any_offset_from_threads_and_through_a_map(place):
    place.store("f", BIG)
    chance = random.Random(1)
    spans = [(chance.randrange(len(BIG) + 10), chance.choice([1, 4096, MIB + 1])) for _ in range(40)]
    with open(place / "f", "rb", buffering=0) as file, ThreadPoolExecutor(4) as pool:
        found = pool.map(lambda span: os.pread(file.fileno(), span[1], span[0]), spans)
        assert list(found) == [BIG[offset : offset + size] for offset, size in spans]
    with open(place / "f", "rb") as file:
        file.seek(MIB + 3)
        assert file.read() == BIG[MIB + 3 :]
        assert mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)[-20:] == BIG[-20:]


def test_a_file_is_a_draft_here_until_fsync_or_close_commits_it(place):
    with open(place / "f", "wb", buffering=0) as file:
        file.write(b"one")
        assert (os.listdir(place.folder), os.path.getsize(place / "f")) == (["f"], 3)
        assert not place.fs.exists(place.remote("f"))
        with fails_with(errno.ENOTEMPTY):
            place.folder.rmdir()
        os.fsync(file.fileno())
        assert place.stored("f") == b"one"
        file.write(BIG)
    assert place.stored("f") == b"one" + BIG


def test_a_draft_can_be_read_back_and_followed(place):
    with open(place / "f", "w+b", buffering=0) as writer, open(place / "f", "rb", buffering=0) as follower:
        for piece in (b"one", b"two"):
            writer.write(piece)
            assert follower.read() == piece
        assert os.pread(writer.fileno(), 10, 1) == b"netwo"


def test_writing_into_the_middle_is_refused_and_harms_nothing(place):
    place.store("f", BIG)
    version = place.fs.stat(place.remote("f")).version
    with open(place / "f", "r+b", buffering=0) as file:
        for offset in (0, MIB, len(BIG) - 1):
            with fails_with(errno.EOPNOTSUPP):
                os.pwrite(file.fileno(), b"no", offset)
        with fails_with(errno.EOPNOTSUPP):
            file.truncate(5)
        with fails_with(errno.ENODEV):
            mmap.mmap(file.fileno(), 0)
        with fails_with(errno.ENOSPC):
            os.pwrite(file.fileno(), b"far", 1 << 50)
        assert file.read(10) == BIG[:10]
    assert place.fs.stat(place.remote("f")).version == version
    assert (place / "f").read_bytes() == place.stored("f") == BIG


def test_a_size_may_be_set_before_the_writing(place):
    with open(place / "f", "wb", buffering=0) as file:
        file.truncate(6)
        file.write(b"four")
        assert os.path.getsize(place / "f") == 6
    assert place.stored("f") == b"four\0\0"


def test_a_change_from_elsewhere_shows_at_once(place):
    for data in (b"first", b"other", b"much longer" * 1000, b"short"):
        place.store("f", data)
        place.fs.set_mtime(place.remote("f"), 1)  # Not even the time gives it away.
        descriptor = os.open(place / "f", os.O_RDONLY)  # With no `stat`, which might refresh the size.
        assert os.read(descriptor, MIB) == data
        os.close(descriptor)
    place.fs.remove(place.remote("f"))
    (place / "f").write_bytes(b"again")
    assert place.stored("f") == b"again"
    place.fs.remove(place.remote("f"))
    assert not (place / "f").exists()
    place.fs.mkdir(place.remote("f"))
    assert (place / "f").is_dir()
    place.fs.rmdir(place.remote("f"))
    place.store("f", b"a file once more")
    assert (place / "f").read_bytes() == b"a file once more"


def test_two_versions_that_are_open_at_once_do_not_mix(place):
    place.store("f", b"o" * MIB)
    with open(place / "f", "rb", buffering=0) as old:
        assert old.read(1) == b"o"
        place.fs.rename(place.remote("f"), place.remote("aside"))
        place.store("f", b"n" * 1000)
        with open(place / "f", "rb", buffering=0) as new:
            assert os.pread(old.fileno(), 2 * MIB, 0) == b"o" * MIB
            assert new.read() == b"n" * 1000
            assert os.pread(old.fileno(), 2 * MIB, 0) == b"o" * MIB


def test_appends_from_here_and_elsewhere_take_turns(place):
    place.store("f", b"1")
    with open(place / "f", "rb", buffering=0) as follower, open(place / "f", "ab", buffering=0) as file:
        assert follower.read() == b"1"
        with place.fs.open(place.remote("f"), "ab") as other:
            other.write(b"2")
            with fails_with(errno.EBUSY):
                file.write(b"no")
        assert follower.read() == b"2"
        file.write(b"3")
    assert (place / "f").read_bytes() == b"123"


def test_a_writer_does_not_carry_on_in_a_file_that_replaced_its_own(place):
    with open(place / "f", "wb", buffering=0) as file:
        file.write(b"mine")
        os.fsync(file.fileno())
        place.store("f", b"ours")
        with fails_with(errno.ESTALE):
            file.write(b"more")
    assert place.stored("f") == b"ours"


def test_every_close_reports_a_failed_commit(place):
    descriptor = os.open(place / "f", os.O_WRONLY | os.O_CREAT | os.O_EXCL)
    os.write(descriptor, b"late")
    place.store("f", b"first")
    with fails_with(errno.EEXIST):
        os.close(os.dup(descriptor))
    with fails_with(errno.EEXIST):
        os.write(descriptor, b"more")
    with fails_with(errno.EEXIST):
        os.close(descriptor)
    assert (place / "f").read_bytes() == b"first"


def test_open_files_follow_a_rename_of_their_directory(place):
    (place / "a").mkdir()
    (place / "b").mkdir()
    place.store("a/old", BIG)
    with open(place / "a/old", "rb") as reader, open(place / "a/new", "wb", buffering=0) as writer:
        writer.write(b"one")
        os.rename(place / "a", place / "b")
        writer.write(b"two")
        assert reader.read() == BIG
    assert place.stored("b/new") == b"onetwo"
    assert os.listdir(place.folder) == ["b"]


def test_a_file_that_is_removed_while_it_is_written_stays_away(place):
    with open(place / "f", "wb", buffering=0) as file:
        file.write(b"one")
        os.unlink(place / "f")
        file.write(b"two")
    assert os.listdir(place.folder) == []


def test_a_removed_file_is_in_the_trash_under_its_name(place):
    place.store("f", b"precious")
    with open(place / "f", "rb") as file:
        os.unlink(place / "f")
        assert file.read() == b"precious"
    place.fs.restore(place.remote("f"))
    assert (place / "f").read_bytes() == b"precious"


def test_what_cannot_be_done_has_its_errno(place):
    (place / "d" / "inner").mkdir(parents=True)
    (place / "e").mkdir()
    place.store("f", b"f")
    place.store("g", b"g")
    for number, call, *names in [
        (errno.ENOENT, os.stat, "missing"),
        (errno.EEXIST, os.mkdir, "f"),
        (errno.ENOTEMPTY, os.rmdir, "d"),
        (errno.ENOTEMPTY, os.rename, "e", "d"),
        (errno.EPERM, os.link, "f", "link"),
        (errno.EPERM, os.symlink, "f", "link"),
        (errno.EPERM, os.mkfifo, "pipe"),
        (errno.ENAMETOOLONG, os.mkdir, "n" * 256),
        (errno.EILSEQ, os.mkdir, os.fsdecode(b"a\xf1o")),
    ]:
        with fails_with(number):
            call(*(place / name for name in names))
    here, exchange = -100, 2
    assert ctypes.CDLL(None).renameat2(here, bytes(place / "f"), here, bytes(place / "g"), exchange) == -1
    assert (place.stored("f"), place.stored("g")) == (b"f", b"g")


def test_times_are_kept_to_the_nanosecond(place):
    with open(place / "f", "wb", buffering=0) as file:
        file.write(b"one")
        os.utime(file.fileno(), ns=(0, -1_234_567_891))
    place.shell("touch -a $M/f")
    assert (place / "f").stat().st_mtime_ns == place.fs.stat(place.remote("f")).mtime_ns == -1_234_567_891


def test_a_directory_longer_than_a_page_is_listed_whole(place):
    names = [f"d{number:04}" for number in range(1100)]
    place.fs.mkdir([place.remote(name) for name in names])
    assert sorted(entry.name for entry in os.scandir(place.folder) if entry.is_dir()) == names


def test_a_descriptor_with_nothing_new_does_not_commit_the_next_writers_draft(place):
    """The kernel reports a descriptor's end late, perhaps after the file has been opened again."""
    with open(place / "f", "wb", buffering=0) as first:
        first.write(b"acknowledged")
        os.fsync(first.fileno())
        with open(place / "f", "wb", buffering=0) as second:
            first.close()
            assert place.stored("f") == b"acknowledged"
            second.write(b"whole")
    assert place.stored("f") == b"whole"
