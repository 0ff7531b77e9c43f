"""Delivering a backlog of 10 million readings, while polls go on."""

import queue
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from rig import Rig, Row, free_port, wait_until
from servers import POINTS, InfluxDb, Load, Mosquitto, Server

BACKLOG = 10_000_000
DEVICES = 100
ROUND_TRIP = 0.3


class Drain(NamedTuple):
    seconds: float
    cpu: float
    server_cpu: float
    # Peak MiB after a fifth of the backlog, and after all of it.
    early_mib: float
    mib: float
    gap: float


def delay(source: socket.socket, sink: socket.socket) -> None:
    """Passes bytes on, each half a round trip late."""
    pieces: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

    def take() -> None:
        with suppress(OSError):
            while piece := source.recv(1 << 20):
                pieces.put((time.monotonic() + ROUND_TRIP / 2, piece))
        pieces.put((0, b""))

    def give() -> None:
        with suppress(OSError):
            for due, piece in iter(pieces.get, (0, b"")):
                time.sleep(max(0, due - time.monotonic()))
                sink.sendall(piece)

    sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for work in (take, give):
        threading.Thread(target=work, daemon=True).start()


class FarMosquitto(Mosquitto):
    """Mosquitto at the end of a slow link, for one connection."""

    def __init__(self) -> None:
        super().__init__()
        self.near_port = free_port()

    def config(self) -> str:
        return super().config().replace(f":{self.port}", f":{self.near_port}")

    def start(self, rig: Rig, devices: int = 0) -> None:
        super().start(rig, devices)
        listener = rig.enter_context(socket.create_server(("127.0.0.1", self.near_port)))

        def link() -> None:
            near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", self.port))
            delay(near, far)
            delay(far, near)

        threading.Thread(target=link, daemon=True).start()


def measure(server: Server) -> Drain:
    with Rig() as rig:
        load = Load(rig, DEVICES)
        # Much faster, and a busy disk makes the journal drop records.
        filler = rig.meterd(load.config("30ms") + server.config())
        wait_until("the backlog to grow", lambda: load.served() >= BACKLOG, 600)
        load.pause()
        # The last replies are still on their way.
        time.sleep(0.3)
        filler.stop()
        backlog = int(load.process.ask(b"g")["served"])

        server.start(rig, DEVICES)
        server_cpu, started = server.process.cpu(), time.monotonic()
        process = rig.meterd(load.config() + server.config())
        wait_until("the first polls", lambda: load.served() >= backlog + DEVICES * POINTS)
        wait_until("a fifth of the backlog", lambda: server.delivered() >= backlog / 5, 600)
        early_mib = process.memory()
        wait_until("the backlog", lambda: server.delivered() >= backlog, 600)
        seconds, mib = time.monotonic() - started, process.memory()
        cpu, server_cpu = process.cpu(), server.process.cpu() - server_cpu
        # A drain may be over before the second poll is due.
        time.sleep(1.5)
        gap = load.process.ask()["longest_gap"]
        server.verify(load)
        return Drain(seconds, cpu, server_cpu, early_mib, mib, gap)


def drain() -> Iterator[Row]:
    """A backlog of 10 million readings, to Mosquitto near and far, and to InfluxDB."""
    for name, server in (("Mosquitto", Mosquitto()), ("InfluxDB", InfluxDb())):
        it, what = measure(server), f"Drain to {name}"
        measured = f"{it.seconds:.1f} s; CPU {it.cpu:.1f} s, the server's {it.server_cpu:.1f} s"
        yield Row(what, measured, "the server works harder", it.cpu < it.server_cpu)
        measured = f"{it.early_mib:.1f} MiB after a fifth, {it.mib:.1f} MiB after all"
        yield Row(f"{what}: peak memory", measured, "flat", it.mib < 1.2 * it.early_mib)
        yield Row(f"{what}: polls", f"at most {it.gap:.2f} s apart", "on time", 0 < it.gap < 1.1)
    far = measure(FarMosquitto())
    in_flight = BACKLOG / POINTS / far.seconds * ROUND_TRIP
    measured = f"{far.seconds:.0f} s, {in_flight:.0f} publishes in flight"
    yield Row("Drain to Mosquitto, 300 ms away", measured, "many in flight", in_flight >= 100)
