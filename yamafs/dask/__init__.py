"""Dask collections whose partitions are runs of whole blocks, read near where they are stored."""

from protocol.extras import needs_extra

with needs_extra("dask", "yamafs.dask"):
    from yamafs.dask.frames import read_csv
    from yamafs.dask.lines import read_text
    from yamafs.dask.locality import prefer_local_workers

__all__ = ["prefer_local_workers", "read_csv", "read_text"]
