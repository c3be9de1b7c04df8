"""The studies of plants and checks, as whole commands, beside what is known of them."""

import tempfile
from typing import Any

from benchmarks import commands
from benchmarks.cases import PUBLISHED
from benchmarks.measure import table

FOLDER = PUBLISHED.parent / "plants"
MOST_SECONDS = 240
# The true basin by simulation, and the best published certificate (Shi et al., L4DC 2026).
BASINS = {
    "lyapunov/pendulum": (495.9, 239.0),
    "lyapunov/pendulum-weak": (561.8, 187.2),
    "lyapunov/path": (28.94, 18.27),
    "lyapunov/path-weak": (24.28, 10.53),
    "lyapunov/path-off-centre": (28.98, 14.38),
    "lyapunov/cartpole": (2.37, 0.037),
    "lyapunov/pendulum-continuous": (509.9, ""),
    "lyapunov/pendulum-pushed": (494.4, ""),
    "learned/swing-up-sac": (225.8, ""),
    "linear/triple-integrator": (34.76, ""),
    "linear/triple-integrator-no-bias": (34.77, ""),
    "linear/cartpole-16": (14.95, ""),
    "linear/cartpole-32": (14.96, ""),
    "linear/cartpole-fast-sampling": (15.03, ""),
    "linear/cartpole-no-bias": (15.04, ""),
}
# Seconds on other hardware: the best of ARCH-COMP 2026, and CORA's C++ port.
CHECKS = {
    "single-pendulum": (4.08, 0.041),
    "tora": (2.85, 1.22),
    "unicycle": (7.09, 0.41),
    "cruise": (0.49, 0.24),
    "navigation-robust": (2.27, 0.36),
    "double-pendulum-more-robust": (0.39, 0.11),
    "navigation": (134.9, 13.3),
    "double-pendulum-less-robust": (67.3, 44),
}


def run(name: str) -> tuple[dict[str, Any], float, float]:
    """The summary, the seconds and the peak megabytes."""
    with tempfile.TemporaryDirectory() as store:
        seconds, megabytes, summary = commands.run(FOLDER / f"{name}.toml", store, "--max-seconds", MOST_SECONDS)
    return summary, seconds, megabytes


def plants() -> None:
    row = table("Basins of plants", "Study", "Proved", "True", "Published", "Undecided", "Seconds", "Peak MB")
    for place, (name, known) in enumerate(BASINS.items() if FOLDER.is_dir() else ()):
        summary, *cost = [run(name) for _ in range(1 + (place == 0))][-1]  # the first may compile
        proved = sum(facts["volume"] for facts in summary["sets"].values() if facts["kind"] == "roa")
        share = f"{summary['sets']['undecided']['share']:.2%}" if summary["sets"] else "stopped"
        row(name.split("/")[1], f"{proved:.4g}", *map(str, known), share, *cost)


def checks() -> None:
    row = table("Checks", "Benchmark", "Verdict", "Command, s", "The check, s", "ARCH-COMP, s", "CORA C++, s")
    for place, (name, known) in enumerate(CHECKS.items() if FOLDER.is_dir() else ()):
        summary, seconds, _ = [run(f"arch/{name}") for _ in range(1 + (place == 0))][-1]
        row(name, summary["checks"]["specification"]["verdict"], seconds, summary["seconds"]["check"], *map(str, known))
