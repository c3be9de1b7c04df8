"""Large atlases: what analyses read of them, their memory, their estimates, and a study that does without."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy

import polymarch as pm
from benchmarks import cases, commands, product
from benchmarks.measure import Measure, measure, table
from benchmarks.release import by_turns
from benchmarks.stores import empty_store, store_kinds
from flows.study.study import Study
from pipeline.marching.estimate import estimated_regions
from pipeline.marching.partition import PartitionProblem
from pipeline.marching.walk import Walk

CONVERGE = '[roa]\nsteps = "converge"'
_DRAWN = (
    (2, 64, 64, 1), (2, 256, 256, 1), (2, 32, 32, 32, 32, 2), (3, 32, 32, 1), (3, 64, 64, 1),
    (4, 16, 16, 1), (4, 24, 24, 1), (5, 12, 12, 1), (6, 10, 10, 1),
)  # fmt: skip
_TRAINED = (
    "published/taxinet/study", "published/vanderpol/study", "published/pendulum/study", "plants/lyapunov/path",
    "plants/linear/cartpole-16", "plants/linear/cartpole-32", "plants/linear/triple-integrator",
    "plants/lyapunov/cartpole", "plants/lyapunov/pendulum",
)  # fmt: skip


def traversals() -> None:
    row = table("From a stored TaxiNet atlas", "Store", "Work", "Regions read", "Seconds", "Release", "Peak MB")
    for kind in store_kinds() if cases.PUBLISHED.is_dir() else []:
        for name, (ours, theirs, times) in by_turns(lambda kind=kind: _taxinet_analyses(kind)).items():
            assert np.allclose(ours.answer[1], theirs.answer[1], rtol=1e-9, atol=1e-9), name
            share = f"{ours.answer[0] / cases.TAXINET.regions:.1%}"
            row(kind, name, share, ours.seconds, f"{times:.1f}×", ours.megabytes)


def _taxinet_analyses(kind: str) -> dict[str, Measure]:
    with empty_store(kind) as store:
        atlas = measure(product.marched, cases.TAXINET.source, store, repeats=1).answer
        seed = str(cases.PUBLISHED / "taxinet" / "seed.json")
        return {
            "Fixed points": measure(product.fixed_points, atlas, store, repeats=1),
            "11-step ROA": measure(product.region_of_attraction, atlas, store, seed, 11, repeats=1),
        }


def scale() -> None:
    columns = "Regions", "Estimate", "Read", "Seconds", "µs each", "Peak MB", "Undecided"
    row = table("Scale, embedded", "Study", *columns)
    studies = [
        ("Planar", lambda folder, half=half: cases.write_wide_study(folder, half, CONVERGE)) for half in (0.35, 0.77)
    ]
    for title, write in [*studies, ("3-128-128-1", cases.write_spatial_study)]:
        with tempfile.TemporaryDirectory() as folder:
            seconds, megabytes, summary = commands.run(write(Path(folder)), f"{folder}/store", report=True)
        regions, estimate, read = (summary["atlas"][key] for key in ("regions", "estimate", "read"))
        undecided = f"{summary['sets']['undecided']['share']:.2%}" if summary["sets"] else ""
        row(title, regions, estimate, f"{read / regions:.1%}", seconds, 1e6 * seconds / regions, megabytes, undecided)


def estimates() -> None:
    row = table("Estimates", "Network", "Regions", "Estimate ÷ regions", "Seconds")
    estimated_regions(PartitionProblem(*_cube_of(cases.SHALLOW[0])))  # which may compile
    for title, partition in _partitions():
        started = time.perf_counter()
        estimate, seconds = estimated_regions(partition), time.perf_counter() - started
        regions = sum(map(len, Walk(partition, None).start().batches()))
        row(title, regions, estimate / regions, seconds)


def _cube_of(case: cases.Case) -> tuple[pm.Network, pm.Polyhedron]:
    network, lower, upper = case.load()
    return network, pm.Polyhedron.box(lower, upper)


def _partitions() -> Iterator[tuple[str, PartitionProblem]]:
    for widths in _DRAWN:
        title, ones = "-".join(map(str, widths)), np.ones(widths[0])
        yield f"{title}, He", PartitionProblem(*_cube_of(cases.Case(title, widths)))
        yield (
            f"{title}, PyTorch",
            PartitionProblem(pm.Network(cases.as_pytorch_draws(widths)), pm.Polyhedron.box(-3 * ones, 3 * ones)),
        )
    if cases.PUBLISHED.is_dir():
        for case in cases.ACAS_SMALL, cases.ACAS_MIDDLE, cases.ACAS_LARGE:
            yield case.title, PartitionProblem(*_cube_of(case))
        for name in _TRAINED:
            yield (
                name.removesuffix("/study").split("/", 1)[1],
                Study(cases.PUBLISHED.parent / f"{name}.toml").loop.partition,
            )


def unmarched() -> None:
    columns = "Estimate", "Regions marched", "Proved", "True", "Undecided", "Seconds", "Peak MB"
    row = table("A 4-256-256-1 controller on a linear cart-pole", *columns)
    with tempfile.TemporaryDirectory() as folder:
        seconds, megabytes, summary = commands.run(study := _write_cartpole_study(Path(folder)), f"{folder}/store")
        loop = Study(study).loop
    lower, upper = loop.space.bounds
    states, stays = np.random.default_rng(0).uniform(lower, upper, (20_000, 4)), np.ones(20_000, bool)
    for _ in range(200):
        states = np.where(stays[:, None], loop.step(states), states)
        stays &= ((lower <= states) & (states <= upper)).all(axis=1)
    atlas, sets = summary["atlas"], summary["sets"]
    proved = sum(facts["volume"] for facts in sets.values() if facts["kind"] == "roa")
    true, share = float(stays.mean() * np.prod(upper - lower)), f"{sets['undecided']['share']:.1%}"
    row(atlas["estimate"], atlas["regions"], proved, true, share, seconds, megabytes)


def _write_cartpole_study(folder: Path) -> Path:
    """Gymnasium's cart-pole, linearised and sampled at 10 Hz. The last layer is fitted to its LQR, and then clipped."""
    rates = np.zeros((5, 5))
    rates[:4] = [[0, 1, 0, 0, 0], [0, 0, -0.7171, 0, 0.9756], [0, 0, 0, 1, 0], [0, 0, 15.776, 0, -1.4634]]
    (a, b), half = np.hsplit(scipy.linalg.expm(0.1 * rates)[:4], [4]), np.array([2.4, 2.0, 0.21, 1.5])
    cost = scipy.linalg.solve_discrete_are(a, b, np.diag(half**-2), [[0.01]])
    gain = np.linalg.solve(0.01 + b.T @ cost @ b, b.T @ cost @ a)
    (first, bias), second, _ = cases.as_pytorch_draws((4, 256, 256, 1))
    hidden, states = [(first / half, bias), second], np.random.default_rng(0).uniform(-half, half, (20_000, 4))
    features = np.maximum(pm.Network(hidden)(states), 0)
    features = np.column_stack([features, np.ones(len(states))])
    last = np.linalg.solve(features.T @ features + np.eye(257), features.T @ (-states @ gain.T)).T
    cases.save_layers(folder / "cartpole.npz", [*hidden, (last[:, :-1], last[:, -1])])
    plant = f"[plant]\nA = {a.tolist()}\nB = {b.tolist()}\ncontrol_lower = [-10.0]\ncontrol_upper = [10.0]"
    domain = f"[domain]\nlower = {(-half).tolist()}\nupper = {half.tolist()}"
    (folder / "cartpole.toml").write_text(
        f'[network]\npath = "cartpole.npz"\n{plant}\n{domain}\n{CONVERGE}\ntolerance = 0.1\n'
    )
    return folder / "cartpole.toml"
