"""Meters on a line that is paced at 9600 baud."""

import json
import os
import select
import socket
import sqlite3
import threading
import time
import tty
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import pairwise

import traffic
from rig import METERD, Failure, Process, Rig, Rounds, Row, sleep_until, wait_until
from servers import Mosquitto

CHARACTER = 10 / 9600
# In characters: the silence before a request, and the simulated meter's delay before its reply.
GAP, METER_DELAY = 3.5, 8
# The journal's write-ahead log, by default.
LOG_BYTES = 4 << 20


class Tap:
    """A pty that leads to a simulator, and notes each exchange. Its own delay counts as meterd's."""

    def __init__(self, rig: Rig, address: str) -> None:
        host, port = address.split(":")
        self.meters = rig.enter_context(socket.create_connection((host, int(port))))
        self.meters.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.pty, far_end = os.openpty()
        tty.setraw(far_end)
        rig.callback(os.close, far_end)
        self.path = os.ttyname(far_end)
        # When each request came, how many bytes had passed before it, and the silence before it.
        self.requests: list[tuple[float, int, float]] = []
        self.bytes, self.last_reply = 0, 0.0
        threading.Thread(target=self.run, daemon=True).start()

    def run(self) -> None:
        with suppress(OSError, ValueError):
            while True:
                if self.pty in select.select([self.pty, self.meters], [], [])[0]:
                    piece = os.read(self.pty, 4096)
                    now = time.monotonic()
                    self.meters.sendall(piece)
                    self.requests.append((now, self.bytes, now - self.last_reply))
                elif piece := self.meters.recv(4096):
                    self.last_reply = time.monotonic()
                    os.write(self.pty, piece)
                else:
                    return
                self.bytes += len(piece)


def simulate(rig: Rig, family: str, options: str, count: int) -> str:
    """Meters with the addresses from 1 up. Returns where they are."""
    first = [f"--option={pair}" for pair in options.split()]
    others = [f"--also={family} {options} address={at}" for at in range(2, count + 1)]
    command = [METERD, "simulate", family, *first, *others, "--baud=9600", "--timezone=UTC"]
    return rig.start(*command, talks=True).stdout.readline().decode().strip()


def collect(rig: Rig, bus: str, count: int, device: str) -> Process:
    broker = Mosquitto()
    broker.start(rig)
    rig.start("mosquitto_sub", "-h", "127.0.0.1", "-p", broker.port, "-v", "-t", "meterd/bench/+/+")
    devices = "".join(
        f'[device.m{at}]\nbus = "line"\noptions.address = {at}\n{device}\n'
        for at in range(1, count + 1)
    )
    return rig.meterd(f"[bus.line]\n{bus}\nbaud = 9600\n{devices}{broker.config()}")


def published(rig: Rig, stream: str) -> set[tuple[str, str]]:
    """The topics and times of the stream's records so far."""
    lines = (rig.folder / "mosquitto_sub.log").read_text().split("\n")[:-1]
    messages = (line.split(" ", 1) for line in lines)
    return {(topic, json.loads(it)["time"]) for topic, it in messages if topic.endswith(stream)}


def use(requests: list[tuple[float, int, float]]) -> float:
    """In percent. Only the silences are meterd's to keep short, so only they are timed."""
    exchanges, length = len(requests) - 1, requests[-1][1] - requests[0][1]
    busy = (length + METER_DELAY * exchanges) * CHARACTER
    silent = sum(silence for _, _, silence in requests[1:])
    return 100 * (busy + GAP * exchanges * CHARACTER) / (busy + silent)


def line() -> Iterator[Row]:
    """How busy a line is, with the shortest frames: there a lost millisecond counts most."""
    with Rig() as rig:
        rig.write("one.csv", "name,register,type,unit\nvoltage,0,f32,V\n")
        tap = Tap(rig, simulate(rig, "modbus", "profile=one.csv", 4))
        device = 'plugin = "modbus"\ninterval = "10ms"\noptions.profile = "one.csv"'
        collect(rig, f'serial = "{tap.path}"', 4, device)
        first, last = 10, 610
        wait_until("the requests", lambda: len(tap.requests) > last, 120)
        wait_until("their records", lambda: len(published(rig, "/live")) >= last)
        percent = Rounds(use(tap.requests[at : at + 101]) for at in range(first, last, 100))
        yield Row(
            "Use of a 9600-baud line", f"{percent:.1f} %", "at least 90 %", percent.at_least(90)
        )


def backfill() -> Iterator[Row]:
    """200 hours of a VKT-9's archive."""
    hours = 200
    # A reply holds 5 common blocks of 44 bytes, or 2 blocks of 106 from one of two heat systems.
    requests = hours / 5 + 2 * hours / 2
    least = (hours * (44 + 2 * 106) + requests * (9 + 9 + GAP + METER_DELAY)) * CHARACTER
    with Rig() as rig:
        tap = Tap(rig, simulate(rig, "vkt9", f"depth={hours}", 1))
        collect(rig, f'serial = "{tap.path}"', 1, 'plugin = "vkt9"\nstreams = ["hourly"]')
        time.sleep(least)
        wait_until("the archive", lambda: len(published(rig, "/hourly")) >= hours)
        taken = tap.last_reply - tap.requests[0][0]
        measured = f"{taken:.1f} s, {taken / least:.2f} × the least wire time"
        yield Row("Backfill of 200 VKT-9 hours", measured, "at most 1.15 ×", taken <= 1.15 * least)


def site() -> Iterator[Row]:
    """Five VKT-9s on one line, every 30 s: CPU, writes to disk, and bytes on the wire."""
    # The counters are saved once in ten rounds.
    meters, rounds = 5, 10
    # Within these five minutes, an hour's archive records would count twelve times over.
    if (to_hour := -time.time() % 3600) < 30 * rounds + 60:
        time.sleep(to_hour + 30)
    with ThreadPoolExecutor() as pool:
        sent = pool.submit(traffic.small_site, meters, rounds)
        yield from cpu_and_disk(meters, rounds)
        yield from sent.result()


def pragma(rig: Rig, name: str) -> int:
    with closing(sqlite3.connect(rig.folder / "state/journal.db")) as journal:
        return int(journal.execute(f"PRAGMA {name}").fetchone()[0])


def stored_bytes(rig: Rig) -> int:
    return (pragma(rig, "page_count") - pragma(rig, "freelist_count")) * pragma(rig, "page_size")


def cpu_and_disk(meters: int, rounds: int) -> Iterator[Row]:
    with Rig() as rig:
        tap = Tap(rig, simulate(rig, "vkt9", "depth=1", meters))
        process = collect(rig, f'serial = "{tap.path}"', meters, 'plugin = "vkt9"')
        # By then the archives are read, and the line is between two rounds of polls.
        start = time.monotonic() + 50
        sleep_until(start - 1)
        # The log is then written over from its beginning, as it is after the first hours.
        pragma(rig, "wal_checkpoint(RESTART)")
        stored = stored_bytes(rig)
        sleep_until(start)
        cpu, written = [process.cpu()], process.field("io", "write_bytes")
        records = len(published(rig, "/live"))
        for at in range(1, rounds + 1):
            sleep_until(start + 30 * at)
            cpu.append(process.cpu())
        percent = Rounds((after - before) / 30 * 100 for before, after in pairwise(cpu))
        if len(published(rig, "/live")) - records != meters * rounds:
            raise Failure("not every poll was delivered")
        running, grown = process.field("io", "write_bytes") - written, stored_bytes(rig) - stored
        process.terminate()
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
        stopping = process.field("io", "write_bytes") - written - running
        # A checkpoint copies the new pages from the log into the database. It comes when the log is
        # full, and else costs no more than the one at the stop.
        checkpoints = grown + stopping * running / LOG_BYTES
        a_day = (running + checkpoints) * 2880 / rounds / 1e6
        measured = f"{percent:.3f} % of a core"
        yield Row("Small site: CPU", measured, "at most 0.1 %", percent.at_most(0.1))
        measured = f"{a_day:.0f} MB a day"
        yield Row("Small site: written to disk", measured, "at most 100 MB", 0 < a_day <= 100)
