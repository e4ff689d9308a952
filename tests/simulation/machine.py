"""A machine with one process and one fake disk. Whatever the process has scheduled dies with it."""

from tests.support.fake_disk import Cut, FakeDisk

RETRY_S = 0.5


class Machine:
    def __init__(self, world, name):
        self.world = world
        self.name = name
        self.disk = FakeDisk(world.rng.getrandbits(32))
        self.up = False
        self.trap = None  # How to crash when the disk raises `Cut`.
        self._life = 0

    def boot(self):
        raise NotImplementedError

    def connections(self):
        raise NotImplementedError

    @property
    def disk_is_ill(self):
        return bool(self.disk.faults) or self.disk.capacity_bytes is not None

    def later(self, delay_s, action, *arguments):
        self.world.clock.after(delay_s, self._run, self._life, action, arguments)

    def _run(self, life, action, arguments):
        if life == self._life:
            self.run(action, *arguments)

    def run(self, action, *arguments):
        """What the action returns, or None if the process ends in the middle of it."""
        try:
            return action(*arguments)
        except Cut:
            self.crash(**self.trap)
            return None

    def start(self):
        if self.up:
            return
        self.world.note("start", self.name)
        self.up = True
        try:
            self.run(self.boot)
        except OSError:
            if not self.disk_is_ill:
                raise
            self.crash(back_in_s=RETRY_S)

    def crash(self, *, power=False, back_in_s=None):
        """A power cut closes no connection: the other ends are left to time out."""
        self.world.note("power cut" if power else "kill", self.name)
        for end in self.connections():
            end.close(silently=power)
        self.up, self.trap = False, None
        self._life += 1
        if power:
            self.disk.power_cut()
        else:
            self.disk.kill()
        if back_in_s is not None:
            self.later(back_in_s, self.start)
