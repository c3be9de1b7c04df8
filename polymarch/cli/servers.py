"""Commands for the local Neo4j and Prefect servers."""

from typing import Annotated

import typer

from pipeline.errors import InputError
from polymarch.cli.common import JsonOption, print_json, say


def up(
    neo4j: Annotated[bool, typer.Option(help="Start Neo4j, which needs Java 17 and Maven.")] = True,
    prefect: Annotated[bool, typer.Option(help="Start the Prefect server.")] = True,
    browser: Annotated[bool, typer.Option(help="Also serve Neo4j Browser.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Start a local Neo4j and Prefect server, on loopback. Runs then use them by default."""
    from graphstore.local import servers
    from graphstore.local.home import Home

    if browser and not neo4j:
        raise InputError("Neo4j Browser is served by Neo4j, so --browser cannot go with --no-neo4j")
    servers.up(Home(), [name for name, wanted in (("neo4j", neo4j), ("prefect", prefect)) if wanted], browser)
    status(as_json)


def status(as_json: JsonOption = False) -> None:
    """Show whether the local servers run, and where."""
    from graphstore.local import servers
    from graphstore.local.home import Home

    report = servers.status(Home())
    if as_json:
        print_json(report)
        return
    for name, server in report.items():
        say(f"{name:<8} {'running at ' + server['address'] if server['running'] else 'not running'}")
        if server["running"] and "password_file" in server:
            say(f"{'':<8} user {server['username']}, password in {server['password_file']}")
        if "browser" in server:
            say(f"{'browser':<8} {server['browser']}")
            say(f"{'':<8} a first query: {server['first_query']}")
            say(f"{'':<8} and for cells: {server['cells_query']}")


def down() -> None:
    """Stop the local servers. Their data is kept."""
    from graphstore.local import servers
    from graphstore.local.home import Home

    stopped = servers.down(Home())
    say(f"Stopped {' and '.join(stopped)}." if stopped else "No local server is running.")
