"""Processes, and what they cost."""

import json
import os
import shutil
import socket
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

BUILT = Path("target/bench").resolve()
METERD = Path(os.environ["METERD"]).resolve()
MIB = 1 << 20


class Row(NamedTuple):
    what: str
    measured: str
    target: str = ""
    # None if some rounds meet the target and others do not.
    holds: bool | None = True


class Rounds(list[float]):
    """One figure, measured several times."""

    def __format__(self, spec: str) -> str:
        return f"{statistics.median(self):{spec}} ({min(self):{spec}} to {max(self):{spec}})"

    def at_most(self, limit: float) -> bool | None:
        return verdict({figure <= limit for figure in self})

    def at_least(self, limit: float) -> bool | None:
        return verdict({figure >= limit for figure in self})


def verdict(of_rounds: set[bool]) -> bool | None:
    """It needs every round, so that noise alone gives none."""
    return of_rounds.pop() if len(of_rounds) == 1 else None


class Failure(Exception):
    """The run went wrong, so that its figures would mean nothing."""


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def evict(file: Path) -> None:
    """Takes a file out of the page cache, so that it is next read as after a boot."""
    with file.open("rb") as opened:
        os.fsync(opened)
        os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def is_listening(port: int) -> bool:
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


def wait_until(what: str, is_so: Callable[[], object], limit: float = 60) -> None:
    deadline = time.monotonic() + limit
    while not is_so():
        if time.monotonic() > deadline:
            raise Failure(f"waited {limit:.0f} s for {what}")
        time.sleep(0.02)


def sleep_until(moment: float) -> None:
    time.sleep(max(0, moment - time.monotonic()))


class Process(subprocess.Popen):
    def field(self, file: str, name: str, pid: int | None = None) -> int:
        text = Path(f"/proc/{pid or self.pid}/{file}").read_text()
        return int(text.split(f"\n{name}:")[1].split()[0])

    def family(self) -> list[int]:
        if self.poll() is not None:
            raise Failure(f"{self.args[0]} has ended with status {self.returncode}")
        lists = Path(f"/proc/{self.pid}/task/{self.pid}/children").read_text()
        return [self.pid, *map(int, lists.split())]

    def cpu(self) -> float:
        """Seconds, user and system, of all its threads and its living children."""
        # This is the clock that clock_getcpuclockid(3) gives.
        return sum(time.clock_gettime(~pid << 3 | 2) for pid in self.family())

    def memory(self, name: str = "VmHWM") -> float:
        """Resident MiB, with its children's: the peak, or with VmRSS the present."""
        return sum(self.field("status", name, pid) for pid in self.family()) / 1024

    def ask(self, letter: bytes = b"?") -> dict[str, float]:
        """The counts of the load, or of the subscriber."""
        self.stdin.write(letter)
        line = self.stdout.readline()
        if not line:
            raise Failure(f"{self.args[0]} has ended")
        return json.loads(line)

    def stop(self) -> None:
        self.terminate()
        try:
            self.wait(15)
        except subprocess.TimeoutExpired:
            self.kill()
            self.wait()


class Rig(ExitStack):
    """A folder and the processes that work in it. After a failure the folder stays."""

    def __init__(self) -> None:
        super().__init__()
        # Not in /tmp, which may be memory: the journal is to be on a disk.
        self.folder = Path(tempfile.mkdtemp(dir=BUILT))
        self.push(self.tidy)

    def tidy(self, kind: type | None, error: BaseException | None, _trace: object) -> None:
        if kind is Failure:
            raise Failure(f"{error}; the logs are in {self.folder}")
        shutil.rmtree(self.folder)

    def write(self, name: str, text: str) -> Path:
        (self.folder / name).write_text(text)
        return self.folder / name

    def start(self, *command: object, talks: bool = False) -> Process:
        words = [str(word) for word in command]
        with open(self.folder / f"{Path(words[0]).name}.log", "ab") as log:
            process = self.enter_context(
                Process(
                    words,
                    cwd=self.folder,
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE if talks else log,
                    stderr=log,
                )
            )
        self.callback(process.stop)
        return process

    def certificate(self) -> Path:
        """One for 127.0.0.1, which signs itself. Its file holds its key too."""
        file, empty = self.folder / "server.pem", self.write("empty.cnf", "")
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        name = ["-subj", "/CN=bench", "-addext", "subjectAltName=IP:127.0.0.1"]
        files = ["-config", empty, "-keyout", file, "-out", file]
        if self.start("openssl", "req", "-x509", *key, *name, *files).wait():
            raise Failure("openssl made no certificate")
        return file

    def configure(self, config: str) -> Path:
        gateway = '[gateway]\nid = "bench"\ntimezone = "UTC"\n'
        return self.write("collector.toml", gateway + config)

    def meterd(self, config: str) -> Process:
        return self.start(METERD, "run", "-c", self.configure(config))
