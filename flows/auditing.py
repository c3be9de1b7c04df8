"""The audit of a stored atlas with its sets."""

import warnings
from collections.abc import Callable
from dataclasses import replace

from flows.recipes import recipe_of
from flows.study.sets import read_set
from flows.study.study import Study, StudyLike
from graphstore import results
from graphstore.atlas import StoredAtlas
from graphstore.loops import under
from pipeline.analysis.audit import Check, audit_atlas
from pipeline.analysis.checks.witnesses import unmet_premises
from pipeline.errors import PolymarchWarning
from pipeline.geometry.polyhedra import Polyhedra
from pipeline.sets.cells import all_cells
from pipeline.sets.state_set import StateSet


def audit_stored(
    atlas: StoredAtlas, study: StudyLike | None, rational: bool, starting: Callable[[str], None] = lambda name: None
) -> list[Check]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PolymarchWarning)  # whether an old set is wrong is what the audit says
        sets = results.load_sets(atlas)
    verdicts = {
        name.removeprefix("check-"): row["summary"] for name, row in results.own_findings(atlas, "check-").items()
    }
    loaded = None if study is None else Study(study)
    for name, states in sets.items():
        if not states.has_known_source:
            _find_source(atlas, name, states, loaded)
    views = {name: under(atlas, states.facts.get("loop")) for name, states in sets.items()}
    checks = {check.name: check for check in audit_atlas(atlas, sets, views, rational=rational, starting=starting)}
    for name in [name for name, states in sets.items() if states.kind == "tube" and name not in verdicts]:
        verdicts[name] = {"verdict": "not stored"}
    for name, verdict in verdicts.items():
        note = "" if verdict["verdict"] == "holds" else f"but the verdict on {name} is {verdict['verdict'].upper()}"
        if (tube := f"{name} agrees with simulation") in checks:
            checks[tube] = replace(checks[tube], note=note)
        if verdict.get("witness") and loaded is not None:
            problems = list(unmet_premises(loaded.specifications[name], verdict["witness"]))
            title = f"the witness against {name} meets its premises"
            checks[title] = Check(title, not problems, len(problems), problems, note.replace("but", "so", 1))
    return list(checks.values())


def _find_source(atlas: StoredAtlas, name: str, states: StateSet, study: Study | None) -> None:
    """Format 1 kept only a hash of what a set was grown from, which the domain or the study's own set may match."""
    if states.kind not in ("forward", "backward"):
        return
    source = None if study is None else (study.initial_sets | study.targets).get(name)
    size = atlas.network.outputs if states.kind == "backward" else atlas.network.inputs - states.controls
    is_fit = study is not None and source is not None and (name in study.targets) == (states.kind == "backward")
    for given in [None, read_set(source, size)] if is_fit and source is not None else [None]:
        if recipe_of(states.kind, states.steps, states.controls, given=given, revision=1) == states.recipe:
            scale = all_cells(atlas).output_scale if states.kind == "backward" else atlas.terrain.frame.scale[:size]
            states.source, states.has_known_source = None if given is None else Polyhedra.of(given, scale), True
