"""Where the local servers keep their data, and the processes that run there."""

import json
import os
import secrets
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from urllib.parse import urlsplit

import platformdirs
import psutil

from graphstore.files import write_text
from pipeline.errors import PolymarchError

LOOPBACK = "127.0.0.1"
_START_SECONDS, _STOP_SECONDS, _RELEASE_SECONDS = 300, 90, 15


@dataclass(frozen=True)
class Server:
    """A server that `polymarch up` has started. It may have ended since."""

    address: str
    pid: int
    mark: str
    """A word in the process's environment, which tells it from a later one with the same pid."""

    @property
    def process(self) -> psutil.Process | None:
        with suppress(psutil.Error):
            process = psutil.Process(self.pid)
            if process.environ().get("POLYMARCH_SERVER") == self.mark and process.status() != psutil.STATUS_ZOMBIE:
                return process
        return None

    @property
    def running(self) -> bool:
        return self.process is not None


class Home:
    """The folder POLYMARCH_HOME, or else the user's data folder."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = Path(
            folder or os.environ.get("POLYMARCH_HOME") or platformdirs.user_data_dir("polymarch")
        ).resolve()
        self.password_file = self.folder / "neo4j-password"

    def make(self) -> None:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)

    def password(self) -> str:
        if not self.password_file.exists():
            write_text(self.password_file, secrets.token_hex(20), private=True)
        return self.password_file.read_text().strip()

    def server(self, name: str) -> Server | None:
        """The server that was started and not stopped since. It may have died."""
        try:
            return Server(**json.loads((self.folder / f"{name}.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return None

    def free_port(self, name: str) -> int:
        """The port that the server had last time if that is free, so that its address stays good."""
        memory = self.folder / f"{name}.port"
        died, deadline = self.server(name), time.monotonic() + _RELEASE_SECONDS
        while died and listens(died.address) and time.monotonic() < deadline:
            time.sleep(0.1)  # a killed process holds its port until its memory has been freed
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((LOOPBACK, int(memory.read_text())))
            except (OSError, ValueError):
                probe.bind((LOOPBACK, 0))
            port = int(probe.getsockname()[1])
        write_text(memory, str(port))
        return port

    def launch(self, name: str, address: str, command: list[str], environment: dict[str, str]) -> Server:
        """Start a server that outlives this process."""
        mark = secrets.token_hex(8)
        with (self.folder / f"{name}.log").open("wb") as log:
            process = subprocess.Popen(
                command,
                cwd=self.folder,
                env=environment | {"POLYMARCH_SERVER": mark},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        process.returncode = 0  # it is not ours to wait for
        server = Server(address, process.pid, mark)
        write_text(self.folder / f"{name}.json", json.dumps(asdict(server)))
        return server

    def await_ready(self, name: str, server: Server, answers: Callable[[Server], bool]) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while not (listens(server.address) and answers(server)):
            time.sleep(0.25)
            if not server.running or time.monotonic() > deadline:
                self.stop(name)
                raise PolymarchError(f"{name} did not start: see {self.folder / f'{name}.log'}")

    def stop(self, name: str) -> bool:
        """Stop a server and its children, keeping its data. False if it was not running."""
        server = self.server(name)
        process = server.process if server else None
        if server and process:
            family = [process, *process.children(recursive=True)]
            process.terminate()
            deadline = time.monotonic() + _STOP_SECONDS
            while server.running and time.monotonic() < deadline:
                time.sleep(0.1)
            for member in family:
                with suppress(psutil.Error):
                    member.kill()
        (self.folder / f"{name}.json").unlink(missing_ok=True)
        return process is not None


def listens(address: str) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((LOOPBACK, urlsplit(address).port)) == 0
