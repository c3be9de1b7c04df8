"""Which Prefect server to use, and the settings that must be made before Prefect is imported."""

import os
import tomllib
from pathlib import Path

from graphstore.local.home import Home
from graphstore.local.prefect_server import NO_USAGE_REPORTS

_API = "PREFECT_API_URL"


def configured_server() -> str | None:
    """That of the environment, else that of `polymarch up`, else that of the active Prefect profile."""
    local = Home().server("prefect")
    return os.environ.get(_API) or (local.address if local and local.running else None) or _profile_server()


def _profile_server() -> str | None:
    folder = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    try:
        file = tomllib.loads(Path(os.environ.get("PREFECT_PROFILES_PATH", folder / "profiles.toml")).read_text("utf-8"))
        return str(file["profiles"][os.environ.get("PREFECT_PROFILE") or file["active"]][_API])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def prepare() -> None:
    defaults = NO_USAGE_REPORTS | {
        "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180",
        "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
    }
    if server := configured_server():
        defaults[_API] = server
    for name, value in defaults.items():
        os.environ.setdefault(name, value)


prepare()
