"""Steer each read to the workers on the machines that hold its blocks.

Dask drops annotations from data frames, and renames tasks as it fuses them. So this is done on the
scheduler, by looking into the tasks that it is finally given.
"""

from collections.abc import Iterator
from typing import Any

from dask.task_spec import DataNode, Task
from distributed import Client, SchedulerPlugin, default_client

from yamafs.dask.runs import Run


def prefer_local_workers(client: Client | None = None) -> None:
    """The readers call this for the current `distributed` client. Call it for one that is made later."""
    try:
        client = client or default_client()
    except ValueError:
        return
    if not client.asynchronous:
        client.register_plugin(NearTheBlocks())


def _runs_in(part: object) -> Iterator[Run]:
    if isinstance(part, Run):
        yield part
    elif isinstance(part, DataNode):
        yield from _runs_in(part.value)
    elif isinstance(part, Task):
        for argument in part.args:
            yield from _runs_in(argument)
    elif isinstance(part, dict) and isinstance(next(iter(part.values()), None), Task):
        for fused in part.values():
            yield from _runs_in(fused)


class NearTheBlocks(SchedulerPlugin):  # type: ignore[misc]
    """Only a preference: an idle worker elsewhere may still take the task."""

    name = "yamafs-locality"
    idempotent = True

    def update_graph(self, scheduler: Any, *, tasks: list[Any], **_: Any) -> None:
        for task in map(scheduler.tasks.__getitem__, tasks):
            if (
                task.dependencies
                or task.host_restrictions
                or task.worker_restrictions
                or task.resource_restrictions
            ):
                continue
            near = {
                host for run in _runs_in(task.run_spec) for host in run.hosts
            } & scheduler.host_info.keys()
            # A restricted task skips the scheduler's queue, so none is restricted for nothing.
            if 0 < len(near) < len(scheduler.host_info):
                task.host_restrictions, task.loose_restrictions = near, True
