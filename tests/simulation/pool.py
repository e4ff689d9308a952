"""What `protocol.reading.read_blocks` needs of a pool of connections, as calls on simulated nodes."""

from contextlib import nullcontext


class Pool:
    def __init__(self, world, host):
        self._world = world
        self._host = host

    def shunned(self):
        return []

    def blame(self, error, name):
        self._world.counts["failed read"] += 1

    def borrow(self, contact):
        return nullcontext(Connection(self._world.nodes[contact.name], self._host))


class Connection:
    def __init__(self, machine, host):
        self._machine = machine
        self._host = host

    def ask(self, request):
        """The node does its work when the answer is collected."""

    def answer(self, request):
        outcomes, pieces = self._machine.serve(self._host, lambda node: node.read(request))
        return outcomes, b"".join(pieces)

    def call(self, request):
        self._machine.serve(self._host, lambda node: node.doubt(request))
