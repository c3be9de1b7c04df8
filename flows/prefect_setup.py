"""Which Prefect server to use, and the settings that must be made before Prefect is imported."""

import functools
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from graphstore.local.home import LOOPBACK, Home
from graphstore.local.prefect_server import NO_USAGE_REPORTS
from pipeline.errors import InputError

_API = "PREFECT_API_URL"
_ASK = "from prefect.settings import get_current_settings as s; print(s().api.url or '')"


def configured_server() -> str | None:
    """The one that Prefect's own settings name, and else that of `polymarch up`."""
    local = Home().server("prefect")
    return _own_server() or (local.address if local and local.running else None)


def _own_server() -> str | None:
    """Only Prefect knows how its files rank. It is slow to import, so it is asked only if one may name a server."""
    if os.environ.get(_API):
        return os.environ[_API]
    profiles = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser() / "profiles.toml"
    texts = []
    for file in (".env", "prefect.toml", "pyproject.toml", os.environ.get("PREFECT_PROFILES_PATH", profiles)):
        with suppress(OSError):
            text = Path(file).expanduser().read_bytes().lower()
            texts += [text] if file == "prefect.toml" or b"tool.prefect" in text or b"prefect_" in text else []
    settings = sorted(item for item in os.environ.items() if item[0].startswith("PREFECT_"))
    return _ask_prefect(os.getcwd(), *texts, *settings) if texts else None


@functools.cache
def _ask_prefect(*sources: object) -> str | None:
    """In a process of its own, as Prefect settles its settings for good when it is imported."""
    done = subprocess.run(
        [sys.executable, "-P", "-c", _ASK],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        env=NO_USAGE_REPORTS | dict(os.environ),
    )
    if done.returncode:
        raise InputError(f"Prefect cannot read its settings: {(done.stderr.strip().splitlines() or [''])[-1][:200]}")
    return done.stdout.strip().rpartition("\n")[2] or None


def prepare() -> None:
    own, local = _own_server(), configured_server()
    temporary = {"PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "180", "PREFECT_SERVER_EPHEMERAL_ENABLED": "true"}
    for name, value in (NO_USAGE_REPORTS | ({} if local else temporary)).items():
        os.environ.setdefault(name, value)
    if local and not own:  # a key that was set without a server is not meant for this one
        os.environ |= {_API: local, "PREFECT_API_KEY": ""}
    if any(name.lower() in ("http_proxy", "https_proxy", "all_proxy") for name in os.environ):
        spared = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
        if spared != "*" and LOOPBACK not in (spared or "").split(","):
            os.environ |= dict.fromkeys(("no_proxy", "NO_PROXY"), f"{spared},{LOOPBACK}" if spared else LOOPBACK)


@contextmanager
def one_message() -> Iterator[None]:
    """Whatever a Prefect server answers with, or fails to, becomes one error of ours."""
    import httpx

    from pipeline.errors import PolymarchError

    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, httpx.HTTPError):
            cause = cause.exceptions[0] if isinstance(cause, BaseExceptionGroup) else cause.__cause__
        if cause is None or isinstance(error, InputError | PolymarchError):
            raise
        if not isinstance(cause, httpx.HTTPStatusError):
            raise PolymarchError(f"the Prefect server was lost: {type(cause).__name__}") from None
        url, status = cause.request.url, cause.response.status_code
        hint = ": check PREFECT_API_KEY or PREFECT_API_AUTH_STRING" if status in (401, 403) else ""
        message = f"the Prefect server at {url.netloc.decode()} answered {status} {cause.response.reason_phrase}{hint}"
        raise (InputError if status in (401, 403, 404) else PolymarchError)(message) from None
