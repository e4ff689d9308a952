"""The waves of one upload take turns on the wire."""

from itertools import groupby

from protocol.connection import Connection
from protocol.messages.slots import WriteSlots
from tests.support.inputs import MIB, noise, same
from yamafs.client import waves
from yamafs.client.upload import WAVE_BYTES


def test_a_wave_is_sent_whole_before_another_starts(common, monkeypatch):
    data, stamps, ask = noise(3 * WAVE_BYTES), [], Connection.ask

    def noting(connection, request, payload=()):
        if isinstance(request, WriteSlots):
            stamps.append(request.blocks[0].stamp)
        ask(connection, request, payload)

    monkeypatch.setattr(Connection, "ask", noting)
    monkeypatch.setattr(waves, "TURN_WAIT_S", 60)
    common.fs.write_bytes("/f", data)
    runs = groupby(stamps, lambda stamp: sorted(stamps).index(stamp) * MIB // WAVE_BYTES)
    assert sorted(wave for wave, _ in runs) == [0, 1, 2]
    assert same(common.fs.read_bytes("/f"), data)


def test_a_wave_that_hangs_in_its_turn_does_not_stop_the_others(common, monkeypatch):
    data, turns = noise(2 * WAVE_BYTES + 1), waves.Turns()
    monkeypatch.setattr("yamafs.client.attempt.Turns", lambda: turns)
    monkeypatch.setattr(waves, "TURN_WAIT_S", 0.01)
    with turns.take():
        common.fs.write_bytes("/f", data)
    assert same(common.fs.read_bytes("/f"), data)
