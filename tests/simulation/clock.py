"""Simulated time. Everything that happens is an event here, so a seed fixes the order of it all."""

import heapq
from itertools import count

CALENDAR_START_S = 1_800_000_000


class Clock:
    def __init__(self):
        self.now_s = 0.0
        self.events_run = 0
        self._events = []
        self._serial = count()

    @property
    def wall_s(self):
        return CALENDAR_START_S + self.now_s

    def at(self, time_s, action, *arguments):
        heapq.heappush(self._events, (time_s, next(self._serial), action, arguments))

    def after(self, delay_s, action, *arguments):
        self.at(self.now_s + delay_s, action, *arguments)

    def step(self):
        self.now_s, _, action, arguments = heapq.heappop(self._events)
        self.events_run += 1
        action(*arguments)

    def run_for(self, seconds):
        end_s = self.now_s + seconds
        while self._events and self._events[0][0] <= end_s:
            self.step()
        self.now_s = end_s

    def run_until(self, condition, what, within_s=120.0):
        deadline_s = self.now_s + within_s
        while not condition():
            assert self._events and self.now_s < deadline_s, f"waited {within_s:g} s for {what}"
            self.step()
