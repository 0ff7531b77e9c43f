"""CPU time and memory under the load."""

import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from rig import BUILT, METERD, Failure, Process, Rig, Rounds, Row, sleep_until, wait_until
from servers import POINTS, InfluxDb, Load, Mosquitto, Server

CPU_ROUNDS = 5
START_ROUNDS = 3
SECONDS = 10
Collector = Callable[[Rig, Load, Server], Process]


class Cost(NamedTuple):
    micros: float
    mib: float
    # Readings a second.
    rate: float
    # The longest time between two polls of one device.
    gap: float

    def __str__(self) -> str:
        return f"{self.micros:.2f} µs a reading, {self.mib:.1f} MiB"


def meterd(settings: str = "") -> Collector:
    return lambda rig, load, server: rig.meterd(load.config() + server.config() + settings)


def floor(rig: Rig, load: Load, server: Server) -> Process:
    return rig.start(BUILT / "floor", load.port, load.devices, server.port)


def collectd(rig: Rig, load: Load, server: Server) -> Process:
    data = "".join(
        f'<Data "p{at}">\nRegisterBase {2 * at}\nRegisterType Float\nRegisterCmd ReadHolding\n'
        f'Type gauge\nInstance "p{at}"\n</Data>\n'
        for at in range(POINTS)
    )
    collect = "".join(f'Collect "p{at}"\n' for at in range(POINTS))
    hosts = "".join(
        f'<Host "d{at}">\nAddress "{host}"\nPort "{load.port}"\n<Slave 1>\n{collect}</Slave>\n</Host>\n'
        for at, host in enumerate(load.hosts)
    )
    config = (
        f'Hostname "bench"\nFQDNLookup false\nBaseDir "{rig.folder}"\nInterval 1\n'
        f"LoadPlugin modbus\nLoadPlugin mqtt\n<Plugin modbus>\n{data}{hosts}</Plugin>\n"
        f'<Plugin mqtt>\n<Publish "bench">\nHost "127.0.0.1"\nPort "{server.port}"\nQoS 1\n'
        "</Publish>\n</Plugin>\n"
    )
    return rig.start("collectd", "-f", "-C", rig.write("collectd.conf", config))


def measure(collector: Collector, devices: int, server: Server, warm_up: int = 2) -> Cost:
    with Rig() as rig:
        load = Load(rig, devices)
        server.start(rig, devices)
        process = collector(rig, load, server)
        wait_until("the first poll", load.served)
        # Both samples fall at the same point of a second, and between two rounds of the floor.
        start = time.monotonic() + warm_up + 0.7
        sleep_until(start)
        load.served()
        cpu, delivered = process.cpu(), server.delivered()
        sleep_until(start + SECONDS)
        cpu, delivered = process.cpu() - cpu, server.delivered() - delivered
        gap, mib = load.process.ask()["longest_gap"], process.memory()
        if not delivered:
            raise Failure("nothing was delivered")
        # collectd need not keep up, but the values that it does deliver are checked.
        if collector is not collectd:
            server.verify(load)
        return Cost(cpu / delivered * 1e6, mib, delivered / SECONDS, gap)


def summary(costs: list[Cost]) -> Cost:
    """Of some rounds: the median CPU, and the worst of the rest."""
    micros, mib, rate, gap = zip(*costs)
    return Cost(statistics.median(micros), max(mib), min(rate), max(gap))


def ratios(dearer: Iterable[float], cheaper: Iterable[float]) -> Rounds:
    return Rounds(one / other for one, other in zip(dearer, cheaper))


def cpu() -> Iterator[Row]:
    """CPU and memory at 10, 100 and 1,000 devices, beside the floor, and in a sandbox."""
    isolated = meterd("[plugin.modbus]\nisolate = true\n")
    cases = [(meterd(), 100), (floor, 1000), (meterd(), 1000), (isolated, 1000)]
    # A shared machine changes its speed from minute to minute, so all that is compared takes turns.
    rounds = [[measure(*case, Mosquitto()) for case in cases] for _ in range(CPU_ROUNDS)]
    few, least, many, sandboxed = ([it.micros for it in case] for case in zip(*rounds))
    costs = [summary(list(case)) for case in zip(*rounds)]
    yield Row("The floor, 1,000 devices", str(costs[1]))
    for what, cost, ratio, of_what, limit in (
        ("CPU, 1,000 devices", costs[2], ratios(many, least), "the floor", 2.5),
        ("Sandboxed plugin, 1,000 devices", costs[3], ratios(sandboxed, many), "in process", 1.5),
    ):
        measured = f"{cost}; {ratio:.2f} × {of_what}"
        yield Row(what, measured, f"at most {limit} ×", ratio.at_most(limit))
    growth = ratios(many, few)
    measured = f"{costs[0].micros:.2f} µs a reading; at 1,000 it is {growth:.2f} × that"
    yield Row("CPU, 100 devices", measured, "at most 1 ×", growth.at_most(1))
    measured = f"{costs[2].rate:,.0f} readings a second, at most {costs[2].gap:.2f} s apart"
    yield Row("Polls, 1,000 devices", measured, "none missed", costs[2].gap < 1.5)
    hundred, _, thousand, _ = zip(*rounds)
    ten = tuple(measure(meterd(), 10, Mosquitto()) for _ in range(CPU_ROUNDS))
    for devices, case, limit in ((10, ten, 12), (100, hundred, 20), (1000, thousand, 48)):
        mib = Rounds(it.mib for it in case)
        what = f"Peak memory, {devices:,} devices"
        yield Row(what, f"{mib:.1f} MiB", f"{limit} MiB", max(mib) <= limit)


def rival() -> Iterator[Row]:
    """collectd under the same load."""
    cost = measure(collectd, 100, Mosquitto())
    yield Row("collectd, 100 devices", f"{cost}, {cost.rate:,.0f} of 10,000 readings a second")


def variants() -> Iterator[Row]:
    """The `record` layout, a full journal and InfluxDB."""
    yield Row("`record` layout, 1,000 devices", str(measure(meterd(), 1000, Mosquitto("record"))))
    full = measure(meterd('[journal]\nmax_size = "8MiB"\n'), 1000, Mosquitto(), warm_up=14)
    yield Row("Full journal of 8 MiB, 1,000 devices", str(full))
    yield Row("InfluxDB, 100 devices", str(measure(meterd(), 100, InfluxDb())))


def start_up(devices: int) -> tuple[float, float]:
    """Seconds for `check`, and CPU seconds until each device's first record is delivered."""
    with Rig() as rig:
        load, server = Load(rig, devices), Mosquitto()
        server.start(rig, devices)
        config = load.config("1h") + server.config()
        file, started = rig.configure(config), time.monotonic()
        if rig.start(METERD, "check", "-c", file).wait():
            raise Failure("`check` refuses the config")
        checked = time.monotonic() - started
        process = rig.meterd(config)
        wait_until("every first record", lambda: server.delivered() == devices * POINTS)
        return checked, process.cpu()


def growth() -> Iterator[Row]:
    """`check` and start-up, at 1,000 and 10,000 devices."""
    rounds = [(start_up(1000), start_up(10_000)) for _ in range(START_ROUNDS)]
    few, many = (zip(*size) for size in zip(*rounds))
    for what, small, large in zip(("`check`", "CPU to start and deliver"), few, many):
        measured = f"{statistics.median(small):.2f} s and {statistics.median(large):.2f} s"
        is_linear = ratios(large, small).at_most(15)
        yield Row(f"{what}, 1,000 and 10,000 devices", measured, "linear", is_linear)
