"""Prints the tables of docs/performance.md."""

import os
import statistics
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from benchmarks import cases, enumerators, product
from benchmarks.measure import Measure, measure, table
from benchmarks.plants import checks, plants
from flows.enumeration import enumerate_study
from graphstore.local import neo4j_server, servers
from graphstore.local.home import Home

HAS_PUBLISHED = cases.PUBLISHED.is_dir()


@cache
def one_core(name: str, case: cases.Case) -> Measure:
    return measure(getattr(enumerators, name), case, one_core=True)


def check_count(case: cases.Case, found: int) -> None:
    if case.regions not in (None, found):
        sys.exit(f"{case.title} has {case.regions:,} regions, but polymarch found {found:,}")


def peers() -> None:
    row = table("One core", "Network", "Tool", "Regions", "Seconds", "Regions/s", "Peak MB", "Our rate is")
    contests = [(cases.OWN_PLANE, "regioncam"), (cases.OWN_SPACE, "affinitree")]
    if HAS_PUBLISHED:
        contests += [(cases.TAXINET, "regioncam"), (cases.COMPOSED, "regioncam"), (cases.ACAS_SMALL, "affinitree")]
        contests += [(cases.ACAS_LARGE, "")]
    for case, peer in contests:
        ours = one_core("polymarch", case)
        check_count(case, ours.answer)
        for name in filter(None, ("polymarch", peer, "lp_engine")):
            theirs = one_core(name, case)
            each = theirs.seconds / (theirs.answer if name == "lp_engine" else ours.answer)
            ratio = f"{each * ours.answer / ours.seconds:,.1f}×" if name != "polymarch" else ""
            row(case.title, name, theirs.answer, theirs.seconds, 1 / each, theirs.megabytes, ratio)


def threads() -> None:
    row = table("Threads", "Network", "One worker, s", "Two workers, s", "Ratio")
    for case in [cases.TAXINET, cases.ACAS_LARGE] if HAS_PUBLISHED else [cases.OWN_PLANE]:
        one, two = (measure(enumerators.polymarch, case, workers, repeats=5) for workers in (1, 2))
        check_count(case, two.answer)
        row(case.title, one.seconds, two.seconds, f"{one.seconds / two.seconds:.2f}×")


@contextmanager
def stores() -> Iterator[dict[str, str]]:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["POLYMARCH_HOME"], found = f"{folder}/home", {"embedded": f"{folder}/store"}
        os.environ.pop("NEO4J_PASSWORD", None)
        try:
            if not neo4j_server.missing_tools():
                servers.up(Home(), ["neo4j"])
                found["Neo4j"] = servers.status(Home())["neo4j"]["address"]
            yield found
        finally:
            servers.down(Home())


def storage() -> None:
    case = cases.TAXINET if HAS_PUBLISHED else cases.Case("example vanderpol", "vanderpol")
    peer = one_core("regioncam", case).seconds
    row = table(f"The {case.title} study, stored", "Store", "Work", "Time", "Peak MB", "Note")
    with stores() as addresses:
        for name, store in addresses.items():
            run = measure(product.study, case.source, store, repeats=1)
            atlas = run.answer["atlas"]["id"]
            check_count(case, run.answer["atlas"]["regions"])
            row(
                name,
                "`run --no-report`",
                f"{run.seconds:.1f} s",
                run.megabytes,
                f"{run.seconds / peer:.2f} of regioncam's {peer:.1f} s",
            )
            if HAS_PUBLISHED:
                found = measure(product.lookups, atlas, store, repeats=1).answer
                for work, (median, worst) in zip(("`neighbors`", "`locate`"), found, strict=True):
                    row(name, work, f"{median:.0f} ms", "", f"worst {worst:.0f} ms")
            export, page = (
                measure(product.parquet, atlas, store),
                measure(product.report, case.source, store, repeats=1),
            )
            row(name, "Parquet export", f"{export.seconds:.1f} s", export.megabytes, "")
            row(name, "report", f"{page.seconds:.1f} s", page.megabytes, f"{page.answer:.1f} MB of HTML")


def scale() -> None:
    row = table("Scale, into the embedded store", "Regions", "Seconds", "µs per region", "Peak MB")
    for half in (0.11, 0.35):
        with tempfile.TemporaryDirectory() as folder:
            run = measure(product.study, cases.write_wide_study(Path(folder), half), f"{folder}/store", repeats=1)
        regions = run.answer["atlas"]["regions"]
        row(regions, run.seconds, 1e6 * run.seconds / regions, run.megabytes)


def analyses() -> None:
    row = table("Analyses of a stored atlas", "Network", "Analysis", "Seconds", "Peak MB", "Areas")
    roa, converge = "grow_regions_of_attraction", ("basins", "grow_regions_of_attraction", {"steps": "converge"})
    invariant = "control invariant set", "find_control_invariant_set", {}
    work = {"vanderpol": [converge], "pendulum": [invariant]}
    if HAS_PUBLISHED:
        seeds = {name: str(cases.PUBLISHED / name / "seed.json") for name in ("vanderpol", "taxinet")}
        work["vanderpol"].insert(
            0, ("30-step ROA", roa, {"steps": 30, "method": "connected", "seed": seeds["vanderpol"]})
        )
        work["taxinet"] = [("11-step ROA", roa, {"steps": 11, "seed": seeds["taxinet"]}), converge]
    for name, items in work.items():
        with tempfile.TemporaryDirectory() as store:
            atlas = enumerate_study(str(cases.published(name) if HAS_PUBLISHED else name), store)["atlas"]["id"]
            for title, stage, settings in items:
                run = measure(product.stage, stage, atlas, store, settings, repeats=1)
                row(
                    name,
                    title,
                    run.seconds,
                    run.megabytes,
                    ", ".join(f"{key} {area:.6g}" for key, area in run.answer.items()),
                )


def verify() -> None:
    if HAS_PUBLISHED:
        right, times = product.verdicts()
        row = table("`polymarch verify` on ACAS Xu", "Right verdicts", "Median, s", "Worst, s")
        row(f"{right} of {len(times)}", statistics.median(times), max(times))


def startup() -> None:
    row = table("Start-up", "Command", "Seconds")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["NUMBA_CACHE_DIR"] = f"{folder}/kernels"
        run = ["run", "balance", "--no-report", "--no-prefect", "--out", folder, "--store"]
        first, fresh = (measure(product.command, *run, f"{folder}/{name}", repeats=1).seconds for name in "ab")
        row("`--help`", measure(product.command, "--help").seconds)
        row("compiling the kernels that `run` needs, once", first - fresh)
        row("`run balance --no-report`, empty store", fresh)
        row("the same again", measure(product.command, *run, f"{folder}/b").seconds)
        del os.environ["NUMBA_CACHE_DIR"]


SECTIONS = {
    section.__name__: section for section in (peers, threads, storage, scale, analyses, plants, checks, verify, startup)
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"there is no section {unknown.pop()}: choose from {', '.join(SECTIONS)}")
    with tempfile.TemporaryDirectory() as scratch:  # so that no measurement includes compiling
        product.command("run", "balance", "--no-prefect", "--store", scratch, "--out", scratch)()
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
