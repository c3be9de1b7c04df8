"""The audit of a stored system: its atlas, its sets and its findings."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from flows.study.study import Study
from graphstore.cells import wrong_cells
from graphstore.earlier_formats import earlier_recipe
from graphstore.findings import seen_findings
from graphstore.sets import load_set, named_records
from graphstore.system import StoredSystem
from pipeline.analysis.analysis import Context
from pipeline.analysis.audit import Check, Tests, audit_atlas
from pipeline.analysis.audit.sets import problems
from pipeline.errors import PolymarchWarning
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.sets.claims.reach import Backward, Forward
from pipeline.sets.claims.tube import Tube
from pipeline.sets.pieces import all_regions
from pipeline.sets.simulation.edges import missed_edges
from pipeline.sets.state_set import StateSet

_CELLS = 4_000


def audit_stored(
    system: StoredSystem, study: Study | None, rational: bool, starting: Callable[[str], None] = lambda name: None
) -> list[Check]:
    """With the `study`, each of its findings is put to its analysis's own check too."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PolymarchWarning)  # whether an old set is wrong is what the audit says
        records = named_records(system)
    sets, found = {name: load_set(system, record) for name, record in records.items()}, seen_findings(system)
    tests: Tests = {}
    for name, states in sets.items():
        if not states.has_known_source:
            _find_source(system, name, states, study)
        context = Context(system.owner_of(records[name]), system.atlas)
        tests[f"{name} agrees with simulation"] = partial(_problems, name, context, sets)
        if "graph" in records[name]["summary"]:
            tests[f"the stored cells of {name} are those of its proof"] = partial(wrong_cells, system, records[name])
            tests[f"the edges of {name} agree with simulation"] = partial(_missed_edges, states, context)
    for analysis in study.analyses if study else ():
        if analysis.finding in found:
            result = analysis.restore(found[analysis.finding]["summary"])
            tests[f"{analysis.finding} passes its own check"] = partial(
                analysis.check, result, Context(system.loop, system.atlas)
            )
    notes = {}
    verdicts = {name: "not stored" for name, states in sets.items() if isinstance(states.claim, Tube)}
    verdicts |= {
        n.removeprefix("check-"): row["summary"]["verdict"] for n, row in found.items() if n.startswith("check-")
    }
    for name, verdict in verdicts.items():
        for title in (f"{name} agrees with simulation", f"check-{name} passes its own check") * (verdict != "holds"):
            notes[title] = f"but the verdict on {name} is {verdict.upper()}"
    checks = audit_atlas(system.atlas, tests, rational=rational, starting=starting)
    return [replace(check, note=notes.get(check.name, "")) for check in checks]


def _problems(name: str, context: Context, sets: dict[str, StateSet]) -> list[str]:
    return [f"set {name}: {problem}" for problem in problems(sets[name].claim, sets[name], context, sets)]


def _missed_edges(states: StateSet, context: Context) -> Iterator[str]:
    assert states.graph is not None
    return missed_edges(context.loop, states.graph, states.claim.ending(context.loop), _CELLS)


def _find_source(system: StoredSystem, name: str, states: StateSet, study: Study | None) -> None:
    """Format 1 kept only a hash of what a set was grown from, which the domain or the study's own set may match."""
    if not isinstance(claim := states.claim, Forward | Backward):
        return
    asked = [analysis for analysis in (study.analyses if study else ()) if name in analysis.set_names]
    for given in [None, *(getattr(one, key, None) for one in asked for key in ("initial", "target"))]:
        if earlier_recipe(1, claim.kind, claim.steps, claim.controls, given=given) == states.recipe:
            scale = system.loop.space.scale[: system.loop.space.dimension - claim.controls]
            scale = all_regions(system.atlas).output_scale if isinstance(claim, Backward) else scale
            states.source, states.has_known_source = None if given is None else Polyhedra.of(given, scale), True
