"""A real Neo4j, run from the jars on Maven Central. They are GPL, so they are fetched on demand and never bundled."""

import logging
import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import filelock
import platformdirs

from graphstore.files import write_text
from graphstore.local.home import LOOPBACK, Home, Server
from pipeline.errors import InputError, PolymarchError

VERSION = "5.26.30"
_LEAST_JAVA = 17
_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>polymarch</groupId><artifactId>local-neo4j</artifactId><version>1</version>
  <dependencies>
    <dependency><groupId>org.neo4j</groupId><artifactId>neo4j</artifactId><version>{VERSION}</version></dependency>
  </dependencies>
</project>
"""
_SETTINGS = """server.default_listen_address={host}
server.default_advertised_address={host}
server.bolt.listen_address={host}:{port}
server.bolt.advertised_address={host}:{port}
server.http.enabled=false
server.https.enabled=false
dbms.security.auth_enabled=true
dbms.security.allow_csv_import_from_file_urls=false
dbms.usage_report.enabled=false
client.allow_telemetry=false
server.bolt.telemetry.enabled=false
server.memory.pagecache.size=1g
db.tx_log.rotation.retention_policy=keep_none
db.tx_log.preallocate=false
"""
_OPENED = [f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in ("java.nio", "java.io", "sun.nio.ch")]


def missing_tools() -> str | None:
    """What must be installed before Neo4j can start, if anything."""
    missing = []
    java = shutil.which("java")
    banner = subprocess.run([java, "-version"], capture_output=True, text=True).stderr if java else ""
    version = re.search(r'version "(\d+)', banner)
    if not version or int(version[1]) < _LEAST_JAVA:
        missing.append((f"Java {_LEAST_JAVA}", "openjdk-17-jre-headless", "openjdk@17"))
    if not shutil.which("mvn") and (missing or not _jar_folder().exists()):
        missing.append(("Maven", "maven", "maven"))
    if not missing:
        return None
    names, debian, homebrew = zip(*missing, strict=True)
    return (
        f"a local Neo4j needs {' and '.join(names)}: `apt install {' '.join(debian)}` or "
        f"`brew install {' '.join(homebrew)}`. The embedded store works without."
    )


def launch(home: Home) -> Server:
    if reason := missing_tools():
        raise InputError(reason)
    folder, port = home.folder / "neo4j", home.free_port("neo4j")
    folder.mkdir(mode=0o700, exist_ok=True)
    write_text(folder / "conf" / "neo4j.conf", _SETTINGS.format(host=LOOPBACK, port=port))
    java = ["java", "-cp", str(_jars() / "*"), *_OPENED]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NEO4J_")}
    environment |= {"NEO4J_HOME": str(folder), "NEO4J_CONF": str(folder / "conf")}
    if not (folder / "data" / "databases").exists():
        home.password()
        # The tool reads an argument that starts with @ from that file, which keeps it out of the process list.
        command = [*java, "org.neo4j.cli.AdminTool", "dbms", "set-initial-password", f"@{home.password_file}"]
        _call("setting Neo4j's password", command, environment)
    entry = ["org.neo4j.server.CommunityEntryPoint", f"--home-dir={folder}", f"--config-dir={folder / 'conf'}"]
    command = [*java, "-XX:+UseParallelGC", *entry, "--console-mode"]
    return home.launch("neo4j", f"bolt://{LOOPBACK}:{port}", command, environment)


def answers(home: Home, server: Server) -> bool:
    from graphstore.server import ServerStore

    try:
        ServerStore(server.address, "neo4j", home.password(), None).close()
    except InputError as error:
        if "refused the password" in str(error):
            raise InputError(f"{home.password_file}: this is not the password of the local Neo4j") from None
        return False
    return True


def _jar_folder() -> Path:
    return platformdirs.user_cache_path("polymarch") / f"neo4j-{VERSION}"


def _jars() -> Path:
    folder = _jar_folder()
    folder.parent.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder.parent / "neo4j.lock"):
        if not folder.exists():
            logging.getLogger("polymarch").warning("Fetching Neo4j %s with Maven, once.", VERSION)
            with tempfile.TemporaryDirectory(dir=folder.parent) as draft:
                (Path(draft) / "pom.xml").write_text(_POM)
                goal = ["dependency:copy-dependencies", "-DincludeScope=runtime", f"-DoutputDirectory={draft}/lib"]
                _call(
                    "fetching Neo4j", [shutil.which("mvn") or "mvn", "-q", "-B", "-f", f"{draft}/pom.xml", *goal], None
                )
                (Path(draft) / "lib").rename(folder)
    return folder


def _call(purpose: str, command: list[str], environment: dict[str, str] | None) -> None:
    done = subprocess.run(command, env=environment, capture_output=True, text=True, stdin=subprocess.DEVNULL)
    if done.returncode:
        lines = [line for line in (done.stdout + done.stderr).splitlines() if line.strip()]
        raise PolymarchError(f"{purpose} failed: {lines[0] if lines else f'exit status {done.returncode}'}")
