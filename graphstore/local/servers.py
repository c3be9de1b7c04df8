"""Starting, inspecting and stopping both local servers."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import filelock

from graphstore.local import neo4j_server, prefect_server
from graphstore.local.home import Home

SERVERS = {"neo4j": neo4j_server, "prefect": prefect_server}


def up(home: Home, names: Iterable[str] = SERVERS, browser: bool = False) -> None:
    """Start the named servers that are not running, side by side, and wait until they answer.

    With `browser`, a Neo4j that runs without Neo4j Browser is started again.
    """
    home.make()
    with filelock.FileLock(home.folder / "lock"):
        servers = {}
        for name in names:
            known = home.server(name)
            if (
                browser
                and name == "neo4j"
                and not (known and known.running and neo4j_server.browser_address(home, known))
            ):
                home.stop(name)
                servers[name] = neo4j_server.launch(home, browser=True)
            else:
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
            if name == "neo4j" and (browser := neo4j_server.browser_address(home, server)):
                report[name] |= {"browser": browser, "first_query": neo4j_server.FIRST_QUERY}
                report[name]["cells_query"] = neo4j_server.CELLS_QUERY
    report["neo4j"] |= {"username": "neo4j", "password_file": str(home.password_file)}
    return report


def down(home: Home, names: Iterable[str] = SERVERS) -> list[str]:
    """Returns the names of those that were running."""
    return [name for name in names if home.stop(name)]
