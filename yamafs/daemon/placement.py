"""Choose DataNodes for new copies. No node gets two copies of one block."""

from collections.abc import Collection, Sequence

from yamafs.daemon.cluster import Cluster
from yamafs.daemon.members import Member


class Placer:
    """Good for one turn of the loop: it fixes which nodes are live and which are doubtful."""

    def __init__(self, cluster: Cluster, avoid: Collection[str] = ()) -> None:
        now_s = cluster.ledger.now_s
        self.nodes = [member for member in cluster.members.values() if member.takes_copies]
        self._last_resort = {node for node in self.nodes if node.name in avoid or node.is_doubtful(now_s)}
        self._random = cluster.ledger.random.random
        self._racked = any(node.rack for node in self.nodes)
        self._ranks: dict[Member, tuple[bool, float, float]] = {}
        self._unranked = list(self.nodes)  # From now on, only those that are chosen can fill up.

    def _rank(self) -> None:
        for node in self._unranked:
            # Varied partners let many nodes share the rebuilding of one.
            self._ranks[node] = (node in self._last_resort, node.fullness(), self._random())
        self.nodes.sort(key=self._ranks.__getitem__)

    def choose(
        self, count: int, beside: Sequence[Member] = (), but_not: Collection[Member] = ()
    ) -> list[Member]:
        """`count` nodes with a free slot, or none, for a block that keeps its copies on `beside`.

        The emptiest win, so nodes fill in proportion. But a node that has so many of the free slots
        that every further block must use it goes first, or some of its slots would be stranded.
        """
        self._rank()
        nodes = [node for node in self.nodes if node.free]
        if beside or but_not:
            nodes = [node for node in nodes if node not in beside and node not in but_not]
        if len(nodes) < count:
            return []
        frees = [node.free for node in nodes]
        if max(frees) * count > (stranding := sum(frees) - count):
            nodes.sort(key=lambda node: (node in self._last_resort, node.free * count <= stranding))
        self._unranked = self._across_racks(nodes, count, beside) if self._racked else nodes[:count]
        return list(self._unranked)

    def _across_racks(self, nodes: list[Member], count: int, beside: Sequence[Member]) -> list[Member]:
        chosen: list[Member] = []
        for _ in range(count):
            racks = [node.rack for node in (*beside, *chosen) if node.rack]
            best = next((node for node in nodes if node.rack not in racks), None)
            if best is None or best in self._last_resort:
                best = min(nodes, key=lambda node: (node in self._last_resort, racks.count(node.rack)))
            chosen.append(best)
            nodes.remove(best)
        return chosen

    def room(self, copies: int, blocks: int, reclaimable: int) -> bool:
        """Whether that many blocks could fit, if `reclaimable` more slots were freed in the best places."""
        needed = blocks * copies
        return (
            sum(min(node.total, blocks) for node in self.nodes) >= needed
            and sum(min(node.free, blocks) for node in self.nodes) + reclaimable >= needed
        )
