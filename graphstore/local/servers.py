"""Starting, inspecting and stopping both local servers."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import filelock

from graphstore.local import neo4j_server, prefect_server
from graphstore.local.home import Home

SERVERS = {"neo4j": neo4j_server, "prefect": prefect_server}


def up(home: Home, names: Iterable[str] = SERVERS) -> None:
    """Start the named servers that are not running, side by side, and wait until they answer."""
    home.make()
    with filelock.FileLock(home.folder / "lock"):
        servers = {}
        for name in names:
            known = home.server(name)
            servers[name] = known if known and known.running else SERVERS[name].launch(home)
        for name, server in servers.items():
            home.await_ready(name, server, partial(SERVERS[name].answers, home))


def status(home: Home) -> dict[str, dict[str, Any]]:
    report: dict[str, dict[str, Any]] = {}
    for name in SERVERS:
        server = home.server(name)
        report[name] = {"running": False, "address": None, "pid": None}
        if server and server.running:
            report[name] = {"running": True, "address": server.address, "pid": server.pid}
    report["neo4j"] |= {"username": "neo4j", "password_file": str(home.password_file)}
    return report


def down(home: Home, names: Iterable[str] = SERVERS) -> list[str]:
    """Returns the names of those that were running."""
    return [name for name in names if home.stop(name)]
