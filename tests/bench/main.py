"""Runs parts of the benchmark, and prints their table. Exits with 1 if a target is missed."""

import argparse
import resource
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import cost
import drain
import serial_line
import traffic
from rig import METERD, Failure, Row, evict

BUSY = {
    "cpu": cost.cpu,
    "collectd": cost.rival,
    "variants": cost.variants,
    "growth": cost.growth,
    "drain": drain.drain,
    "line": serial_line.line,
}
# These mostly wait for a slow line, so they run side by side.
IDLE = {"backfill": serial_line.backfill, "site": serial_line.site}
DEFAULT = [*BUSY, *IDLE]
# This takes half an hour, so it runs only when it is named.
IDLE["traffic"] = traffic.traffic
PARTS = BUSY | IDLE


def rows_of(name: str) -> Iterator[Row]:
    try:
        yield from PARTS[name]()
    except Failure as failure:
        yield Row(f"`{name}` failed", str(failure), holds=False)


def rows(names: list[str]) -> Iterator[Row]:
    for name in filter(names.__contains__, BUSY):
        yield from rows_of(name)
    with ThreadPoolExecutor(len(IDLE)) as pool:
        for part in pool.map(list, map(rows_of, filter(names.__contains__, IDLE))):
            yield from part


def main() -> int:
    listing = "".join(f"\n  {name:10}{part.__doc__}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(
        prog="tests/bench/run",
        description=__doc__,
        epilog=f"parts:{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("parts", nargs="*", metavar="PART", help="default: all but traffic")
    names = parser.parse_args().parts or DEFAULT
    for name in set(names) - set(PARTS):
        parser.error(f"no part `{name}`; there are: {', '.join(PARTS)}")
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # Linux caches a file that was just written in larger pieces, and counts each whole as resident.
    evict(METERD)

    print("| What | Measured | Target |\n|---|---|---|", flush=True)
    all_hold = True
    for row in rows(names):
        verdict = {True: "", None: ": too close to call", False: " **MISSED**"}[row.holds]
        print(f"| {row.what} | {row.measured} | {row.target}{verdict} |", flush=True)
        all_hold &= row.holds is not False
    return 0 if all_hold else 1


if __name__ == "__main__":
    sys.exit(main())
