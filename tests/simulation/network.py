"""Connections that keep their order, as TCP does, but may be slow, stall or lose their other end."""

from collections import deque

EVERYONE = "*"
LATE_MAX_S = 6.0


class Network:
    """`slowness` is the share of messages and jobs that take long, `echoes` of those that come twice."""

    def __init__(self, clock, rng):
        self.clock = clock
        self.slowness = self.echoes = 0.0
        self._rng = rng
        self._parted_until_s = {}

    def delay_s(self):
        draw = self._rng.random()
        return self._rng.uniform(0.05, 1.5) if draw < self.slowness else 0.001 + draw / 100

    def echo(self, schedule, *action):
        """Sometimes have a thing done once more, long after."""
        if self._rng.random() < self.echoes:
            schedule(self._rng.uniform(0, LATE_MAX_S), *action)

    def part(self, host, other, seconds):
        self._parted_until_s[host, other] = self._parted_until_s[other, host] = self.clock.now_s + seconds

    def parted_until_s(self, host, other):
        until = self._parted_until_s.get
        return max(until((host, other), 0), until((host, EVERYONE), 0), until((other, EVERYONE), 0))

    def is_parted(self, host, other):
        return self.parted_until_s(host, other) > self.clock.now_s

    def connect(self, host, other):
        ends = End(self, host), End(self, other)
        ends[0].peer, ends[1].peer = ends[1], ends[0]
        return ends


class End:
    """`hear` gets each (request id, message), and None once the other end has closed."""

    def __init__(self, network, host):
        self.host = host
        self.open = True
        self.peer = self.hear = None
        self._network = network
        self._coming = deque()
        self._last_s = 0.0

    def send(self, message, request_id=0):
        if self.open:
            self.peer._expect((request_id, message))

    def close(self, *, silently=False):
        if self.open and not silently:
            self.peer._expect(None)
        self.open = False

    def _expect(self, frame):
        clock = self._network.clock
        self._coming.append(frame)
        self._last_s = max(self._last_s, clock.now_s + self._network.delay_s())
        clock.at(self._last_s, self._arrive)

    def _arrive(self):
        network = self._network
        if not self.open:
            return
        if (until_s := network.parted_until_s(self.host, self.peer.host)) > network.clock.now_s:
            network.clock.at(until_s, self._arrive)
        else:
            self.hear(self._coming.popleft())
