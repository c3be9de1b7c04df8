"""Questions that turn on borders, seams and ties, judged in rational arithmetic, and on whose result is whose."""

import json
import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np

import polymarch as pm
from pipeline.geometry.shapes import describe
from pipeline.numerics.deadline import time_limit
from pipeline.sets.simulation.probing import around
from pipeline.sets.simulation.simulator import Hints
from pipeline.sets.simulation_test import contradictions
from pipeline.sets.state_set import StateSet
from pipeline.sets.union import shapes_of
from tests.campaign.dyadic import DyadicLoop, grid, holds, pick, rational, starting_box, union_at
from tests.support.commands import save_network
from tests.support.plants import assert_in_tube

box = pm.Polyhedron.box


def unions(random):
    """A check against a union that is drawn through the states that are reached."""
    drawn, steps = DyadicLoop(random, pick(random, 1, 2, 2)), pick(random, 1, 2, 4)
    lower, upper = starting_box(random, drawn.size)
    paths, key = drawn.paths(grid(lower, upper, 4), steps), pick(random, "always", "always", "end", "avoid")
    after = steps if key == "end" else pick(random, 0, 1)
    pieces = union_at(random, np.vstack(paths[after:]))
    if key == "avoid" and random.random() < 0.7:
        edge = float(paths[after:, :, 0].max()) + pick(random, 0, 2.0**-30, 0.25)
        pieces = [box([edge, *[-4.0] * (drawn.size - 1)], [edge + pick(random, 0, 1), *[4.0] * (drawn.size - 1)])]
    _judge_check(drawn, [box(lower, upper)], paths, after, key, pieces)


def ties(random):
    """A bound is just met: by a control at a decimal limit, or by a corner of a slanted starting set."""
    drawn = DyadicLoop(random, pick(random, 1, 2), limits=(0.7, 0.1, 0.3, 0.5), clips=0.1, disturbances=0.1)
    lower, upper = starting_box(random, drawn.size)
    start, starts = box(lower, upper), grid(lower, upper, 4)
    if drawn.size == 2 and random.random() < 0.7:
        slope, reach = pick(random, 2, 3, 4, 5), pick(random, 3, 5, 7, 1.75)
        start, starts = (
            pm.Polyhedron([[-1, 0], [0, -1], [1, slope]], [0, 0, reach]),
            grid([0, 0], [reach, reach / slope], 4),
        )
        starts, drawn.A, drawn.B, drawn.c = (
            starts[holds([start], rational(starts))],
            np.eye(2) / 2,
            0 * drawn.B,
            0 * drawn.c,
        )
    else:
        drawn.A, drawn.c, drawn.limits = drawn.A * pick(random, 0, 0, 1), 0 * drawn.c, drawn.limits or (-0.7, 0.7)
    paths, key = drawn.paths(starts, pick(random, 1, 2, 3)), pick(random, "always", "avoid")
    after = pick(random, 0, 1, 1)
    least, most = (ends(np.vstack(paths[after:]), axis=0).astype(float) for ends in (np.min, np.max))
    if key == "always" and random.random() < 0.3:
        pieces = [start]
    elif key == "always":
        pieces = [box(least - pick(random, 0, 1), most)]
    else:
        side = pick(random, 1.0, -1.0)
        pieces = [pm.Polyhedron([-side * np.eye(drawn.size)[0]], [-most[0] if side > 0 else least[0]])]
    _judge_check(drawn, [start], paths, after, key, pieces)


def _judge_check(drawn, start, paths, after, key, pieces):
    def breaks(states):
        return holds(pieces, states) == (key == "avoid")

    steps = len(paths) - 1
    found = pm.check(drawn.loop(), start, steps, after=after, timeout=2, workers=1, **{key: pieces})
    assert "failed its check" not in f"{found.reason} {found.why_no_tube}", found.why_no_tube
    for step in range(steps if found.tube else 0):
        assert_in_tube(found.tube, step, paths[step + 1].astype(float))
    if found.verdict == "unknown":
        raise pm.UnprovedError(found.reason)
    if found.verdict == "holds":
        assert not breaks(np.vstack(paths[after:])).any(), "it holds, though a state misses"
        return
    witness, state = found.witness, rational(np.array([found.witness.state]))
    assert holds(start, state).all(), "the witness is no starting state"
    for step in range(int(witness.time)):
        (push,) = witness.disturbances[step] if drawn.disturbances else [0]
        assert not drawn.disturbances or drawn.disturbances[0] <= push <= drawn.disturbances[1], (
            "its disturbance is out of bounds"
        )
        state = drawn.step(state, Fraction(push))
    assert after <= witness.time <= steps and breaks(state).all(), "the witness violates nothing"


def preimages(random):
    """Forward and backward sets hold each state that belongs to them, also where that is by a border or a seam."""
    drawn, steps = DyadicLoop(random, pick(random, 1, 1, 2), clips=0.7, disturbances=0.15), pick(random, 1, 2, 3)
    domain = box([-1] * drawn.size, [1] * drawn.size)
    atlas, paths = pm.enumerate_regions(drawn.loop(), domain, workers=1), drawn.paths(grid(*_ends(drawn), 16), steps)
    paths = paths[:, (np.abs(paths[:-1]) <= 1).all(axis=(0, 2))]
    if not paths.size:
        return
    if random.random() < 0.3:
        pieces = union_at(random, paths[0])
        found, due = pm.forward_reach(atlas, pieces, steps), paths[-1, holds(pieces, paths[0])]
    else:
        pieces = union_at(random, paths[-1])
        found, due = pm.backward_reach(atlas, pieces, steps), paths[0, holds(pieces, paths[-1])]
    missing = due[~found.contains(due.astype(float))] if len(due) else due
    assert not len(missing), f"the state {missing[0].astype(float)} is missing from the {found.kind} set"


def _ends(drawn):
    return -np.ones(drawn.size), np.ones(drawn.size)


def offsets(random):
    """Two wells under a disturbance that excludes zero, which may empty one of them into the other."""
    rate, least = pick(random, 0.125, 0.25), pick(random, 1 / 64, 1 / 16, 1 / 8, 3 / 16)
    bounds = sorted(pick(random, 1, -1) * np.array([least, least + pick(random, 0, 1 / 64)]))
    table, is_named = {"lower": bounds[:1], "upper": bounds[1:]}, random.random() < 0.3
    table |= {"names": ["w"]} if is_named else {"matrix": [[1.0]]}
    pull = pick(random, "x - x^3", "clip(2 * x, -1, 1) - x")
    formula = f"x + {rate} * ({pull}) + u" + " + w" * is_named
    plant = pm.Plant(states=["x"], controls=["u"], next=[formula], disturbance=table)
    loop = pm.closed_loop(pm.Network([([[0.0]], [0.0])]), plant)

    def step(x, push):
        return x + rate * (x - x**3 if "^" in pull else np.clip(2 * x, -1, 1) - x) + push

    atlas = pm.enumerate_regions(loop, box([-2], [2]), workers=1)
    for fixed in pm.fixed_points(atlas):
        (point,) = fixed.point
        assert abs(step(point, np.mean(bounds) * is_named) - point) < 1e-9, "a fixed point moves"
    with time_limit(4):
        basins = {name: found for name, found in pm.basins(atlas, tolerance=0.05).items() if name.startswith("roa-")}
    for name, found in basins.items():
        states = np.tile((starts := grid([-2], [2], 64))[found.contains(starts), 0], 2)
        disturbances, (point,) = np.repeat(bounds, len(states) // 2), found.fixed_point
        for _ in range(600):
            states = step(states, disturbances)
        (lower,), (upper,) = found.settles["lower"], found.settles["upper"]
        assert ((lower - 1e-9 <= states) & (states <= upper + 1e-9)).all(), f"a state of {name} does not settle"
        assert (np.sign(states) == np.sign(point)).all(), f"the states of {name} end in the other well"
    if not basins:
        raise pm.UnprovedError("no basin was proved")


def owners(random):
    """Two plants share a controller, a store and their check's name. Each study sees its own verdict."""
    one, other = (DyadicLoop(random, 1, disturbances=0) for _ in range(2))
    other.hidden, other.last, one.is_formula, other.is_formula = one.hidden, one.last, True, True
    check = {"name": "stays", "from": {"lower": [-0.5], "upper": [0.5]}, "steps": 3}
    limit = pick(random, 0.375, 0.625, 1.125)
    with tempfile.TemporaryDirectory() as folder:
        studies, store, verdicts = [Path(folder, f"{name}.toml") for name in ("one", "other")], f"{folder}/store", []
        save_network(f"{folder}/controller.npz", one.controller())
        for study, drawn in zip(studies, (one, other), strict=True):
            tables = {"network": {"path": "controller.npz"}, "plant": drawn.plant_keys()}
            tables["[check]"] = check | {"always": {"lower": [-limit], "upper": [limit]}, "after": 1}
            study.write_text("".join(f"[{name}]\n{_toml(table)}" for name, table in tables.items()))
            verdicts.append(pm.run(study, store, report=False, prefect=False, workers=1)["checks"]["stays"]["verdict"])
            loop, start = drawn.loop(), box([-0.5], [0.5])
            due = pm.check(loop, start, 3, after=1, always=box([-limit], [limit]), workers=1).verdict
            assert verdicts[-1] == due, f"{study.stem} is told {verdicts[-1]}"
        for study, verdict in zip(studies, verdicts, strict=True):
            with pm.open_atlas(study, store) as atlas:
                shown = [row["verdict"] for row in pm.query(atlas, "checks")]
            assert shown == [verdict], f"{study.stem} is shown {shown}"


def _toml(table):
    return "".join(f"{key} = {json.dumps(value, separators=(', ', ' = '))}\n" for key, value in table.items())


def planted(random):
    """The simulation test must refute a backward set from which the states that end on the target's border are cut."""
    drawn, steps = DyadicLoop(random, pick(random, 1, 2), clips=1, disturbances=0), pick(random, 1, 2)
    atlas = pm.enumerate_regions(drawn.loop(), box(*_ends(drawn)), workers=1)
    paths, constraint = drawn.paths(starts := grid(*_ends(drawn), 32), steps), drawn.clip[0]
    if (paths[-1, :, 0] == constraint).mean() < 0.15:
        return
    found = pm.backward_reach(atlas, box([-np.inf] * drawn.size, [constraint, *[np.inf] * (drawn.size - 1)]), steps)
    assert found.contains(starts[paths[-1, :, 0] == constraint]).all(), "a state that ends on the wall is missing"
    nothing = describe(shapes_of(found, drawn.size).polyhedra.take(np.zeros(0, np.int64)))
    cut = StateSet(nothing, found.claim, source=found.source)
    probes = around(atlas.loop.space.states(drawn.size))
    assert any(contradictions(atlas.loop, cut, Hints(probes))), "the simulation test lets a set without its border pass"
