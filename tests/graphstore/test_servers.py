import os
import shutil
import sys
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest
from playwright.sync_api import sync_playwright

import polymarch as pm
from graphstore.local import neo4j_server
from tests.support.commands import cypher_session, polymarch, polymarch_json, write_study
from tests.support.networks import contraction
from tests.support.relay import BASINS, relay_study


def test_up_status_and_down(tmp_path, monkeypatch):
    if reason := neo4j_server.missing_tools():
        pytest.skip(reason)
    monkeypatch.setenv("POLYMARCH_HOME", str(tmp_path / "a home"))
    try:
        started = polymarch("up")
        status = polymarch_json("status", "--json")
        assert polymarch_json("up", "--json") == status
        password_file = Path(status["neo4j"]["password_file"])
        password = password_file.read_text()
        assert password_file.stat().st_mode & 0o077 == 0
        assert password not in started.stdout + started.stderr
        for server in status.values():
            process = psutil.Process(server["pid"])
            sockets = [
                c
                for p in (process, *process.children(recursive=True))
                for c in p.net_connections()
                if c.status == "LISTEN"
            ]
            assert sockets and all(socket.laddr.ip.endswith("127.0.0.1") for socket in sockets)
        assert psutil.Process(status["prefect"]["pid"]).environ()["PREFECT_SERVER_ANALYTICS_ENABLED"] == "false"

        assert polymarch_json("run", write_study(contraction(0, 2)), "--json", "--no-report")["atlas"]["complete"]
        assert not os.path.exists(".polymarch")
        monkeypatch.setenv("NEO4J_PASSWORD", password)
        with cypher_session(status["neo4j"]["address"]) as session:
            assert session.run("MATCH (a:Atlas) RETURN a.name").value() == ["study"]
            assert session.run("SHOW SETTINGS 'dbms.usage_report.enabled' YIELD value").value() == ["false"]
    finally:
        polymarch("down")
    assert not any(server["running"] for server in polymarch_json("status", "--json").values())
    with pytest.raises(pm.InputError, match="unreachable"):
        pm.run("study.toml", status["neo4j"]["address"])
    monkeypatch.setenv("PREFECT_API_URL", status["prefect"]["address"])
    assert "Prefect server is unreachable" in polymarch("run", "study.toml", status=2).stderr


@pytest.mark.slow
def test_neo4j_browser_shows_a_region_and_its_neighbours_and_stays_on_loopback(tmp_path, monkeypatch):
    chromium = shutil.which("chromium")
    if reason := neo4j_server.missing_tools() or (not chromium and "Chromium is not installed"):
        pytest.skip(reason)
    monkeypatch.setenv("POLYMARCH_HOME", str(tmp_path / "home"))
    try:
        said = polymarch("up", "--browser", "--no-prefect").stdout
        server, asked = polymarch_json("status", "--json")["neo4j"], []
        assert server["browser"] in said and server["first_query"] in said
        listening = [c.laddr.ip for c in psutil.Process(server["pid"]).net_connections() if c.status == "LISTEN"]
        assert len(listening) == 2 and all(address.endswith("127.0.0.1") for address in listening)
        pm.run(write_study(contraction(0, 2)))

        def let_through_only_ours(route):
            asked.append(urlsplit(route.request.url).hostname)
            return route.continue_() if asked[-1] == "127.0.0.1" else route.abort()

        with sync_playwright() as playwright:
            offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
            page = playwright.chromium.launch(executable_path=chromium, args=offline).new_page()
            page.set_default_timeout(120_000)
            page.route("**/*", let_through_only_ours)
            page.on("websocket", lambda socket: asked.append(urlsplit(socket.url).hostname))
            page.goto(server["browser"])
            page.get_by_test_id("username").fill("neo4j")
            page.get_by_test_id("password").fill(Path(server["password_file"]).read_text())
            page.get_by_test_id("connect").click()
            page.get_by_text("You are connected as user").first.wait_for()
            page.locator("#monaco-main-editor").click()
            page.keyboard.insert_text(server["first_query"])
            page.keyboard.press("Control+Enter")
            page.wait_for_selector("g.relationship", state="attached")
            assert page.locator("g.node").count() == page.locator("g.relationship").count() + 1 > 1
            pm.run(relay_study(BASINS, "[transitions]"), report=False)
            drawn = page.locator("g.node").count()
            page.locator("#monaco-main-editor").click()
            page.keyboard.insert_text(server["cells_query"])
            page.keyboard.press("Control+Enter")
            page.locator("g.node").nth(drawn + 19).wait_for(state="attached")
        assert set(asked) == {"127.0.0.1"}
    finally:
        polymarch("down")


def test_missing_tools_are_named(monkeypatch):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + "-none")
    message = polymarch("up", status=2).stderr
    assert "Java 17 and Maven" in message and "apt install" in message
