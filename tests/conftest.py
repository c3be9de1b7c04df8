import gc
import os
import tempfile
from pathlib import Path

import pytest

# Before anything imports Prefect: no test may see the developer's own servers, stores or profiles.
_HOME = tempfile.TemporaryDirectory(prefix="polymarch-tests-", ignore_cleanup_errors=True)
for _name in [name for name in os.environ if name.startswith(("NEO4J_", "PREFECT_", "POLYMARCH_STORE"))]:
    del os.environ[_name]
os.environ |= {
    "POLYMARCH_HOME": f"{_HOME.name}/polymarch",
    "PREFECT_HOME": f"{_HOME.name}/prefect",
    "MPLBACKEND": "agg",
    # Hundreds of short commands, and servers that live for minutes: compiling is most of what they would do.
    "PYTHONDONTWRITEBYTECODE": "",
    "JDK_JAVA_OPTIONS": "-XX:TieredStopAtLevel=1",
    "OPENBLAS_NUM_THREADS": "1",  # the tests keep the cores busy already
}
gc.set_threshold(100_000)

from graphstore.local import neo4j_server, servers  # noqa: E402
from graphstore.local.home import Home  # noqa: E402
from tests.support.commands import cypher_session  # noqa: E402
from tests.support.published import SHARED, Published  # noqa: E402


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"A skip is a failure in CI: {report.longrepr}"
    return report


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that need servers share one worker, so that each server starts once."""
    for item in items:
        parameters = getattr(item, "callspec", None) and item.callspec.params
        if {"neo4j_home", "prefect_home"} & set(item.fixturenames) or (parameters or {}).get("store") == "neo4j":
            item.add_marker(pytest.mark.xdist_group("servers"))


@pytest.fixture(autouse=True)
def _work_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "published").is_dir():
        pytest.skip("the reference networks are not in ../shared, and POLYMARCH_REFERENCE_DATA does not name them")
    return SHARED


@pytest.fixture(scope="session")
def published(shared):
    return Published()


def _serve(factory, name):
    home = Home(Path(factory.mktemp(name)))
    try:
        servers.up(home, [name])
        yield home
    finally:
        servers.down(home)


@pytest.fixture(scope="session")
def neo4j_home(tmp_path_factory):
    if reason := neo4j_server.missing_tools():
        pytest.skip(reason)
    yield from _serve(tmp_path_factory, "neo4j")


@pytest.fixture(scope="session")
def prefect_home(tmp_path_factory):
    yield from _serve(tmp_path_factory, "prefect")


@pytest.fixture
def prefect_api(prefect_home, monkeypatch):
    """The address of a real Prefect server, which commands will use."""
    monkeypatch.setenv("PREFECT_API_URL", prefect_home.server("prefect").address)
    return prefect_home.server("prefect").address


@pytest.fixture
def neo4j_address(neo4j_home, monkeypatch):
    """The address of an emptied Neo4j, with its password in the environment."""
    monkeypatch.setenv("NEO4J_PASSWORD", neo4j_home.password())
    address = neo4j_home.server("neo4j").address
    with cypher_session(address) as session:
        session.run("MATCH (n) CALL (n) { DETACH DELETE n } IN TRANSACTIONS").consume()
    return address


@pytest.fixture(params=["embedded", "neo4j"])
def store(request, tmp_path):
    """The address of an empty store of each kind."""
    return str(tmp_path / "store") if request.param == "embedded" else request.getfixturevalue("neo4j_address")
