"""The report: one HTML file that needs no network."""

import json
from pathlib import Path
from typing import Any

import jinja2

from flows.report.packing import pack_scene
from flows.report.scene import MAX_PIECES, can_draw, drawn_atlas, views, with_chain
from flows.report.tubes import tube_data
from flows.study.study import Study
from graphstore.files import write_text
from graphstore.history import load_runs
from graphstore.sets import load_sets
from graphstore.system import StoredSystem
from pipeline.analysis.checks import SpecificationCheck
from pipeline.errors import InputError, StoppedError
from pipeline.marching.atlas import Atlas
from pipeline.numerics.cores import meanwhile
from pipeline.numerics.deadline import checkpoint
from pipeline.numerics.plain import plain, rounded_down, rounded_up, spell
from pipeline.operations.table import OPERATIONS
from pipeline.sets.explanation import Explanation

_FOLDER = Path(__file__).parent / "templates"


def write_explanation(path: Path, study: Study | None, system: StoredSystem, explanation: Explanation) -> None:
    """The report of a study's last run of that system, with a chain of cells."""
    runs = load_runs(system.store, study.name, study.path) if study else []
    if study is None or not (runs := [run for run in runs if run["system"]["id"] == system.loop.id]):
        raise InputError("a report needs a study file that has been run, and not an id")
    write_report(path, study, system, runs[-1], explanation)


def write_report(
    path: Path, study: Study, system: StoredSystem, summary: dict[str, Any], explanation: Explanation | None = None
) -> None:
    atlas: Atlas = system.atlas
    tubes = []
    drawn = [name for name, facts in summary["sets"].items() if facts["polyhedra"] <= MAX_PIECES]
    try:
        sets = load_sets(system, drawn)
        for check in study.analyses:
            if isinstance(check, SpecificationCheck) and check.name in sets:
                tubes.append(tube_data(system.loop, check, sets[check.name], summary["checks"][check.name]["witness"]))
        shown = []
        if can_draw(study, atlas):
            atlas = drawn_atlas(study, atlas, summary["fixed_points"])
            _ = atlas.bare_regions  # first, as the views wait for them
            with meanwhile(lambda: atlas.edges):
                shown = views(study, atlas, sets, summary["fixed_points"])
            shown = [with_chain(view, system.loop, explanation) for view in shown] if explanation else shown
        checkpoint()
        scene, out_of_time = (
            json.dumps(plain(pack_scene(system.loop, atlas, shown)), separators=(",", ":")) if shown else None,
            False,
        )
    except StoppedError:
        scene, out_of_time = None, True
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_FOLDER), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["point"] = spell
    environment.filters["bound"] = lambda value, side: (rounded_up if side == "outer" else rounded_down)(value, 7)
    page = environment.get_template("report.html").render(
        summary=summary,
        findings=summary["findings"],
        explanation=explanation,
        network=system.loop.network,
        tubes=tubes and json.dumps(plain(tubes), separators=(",", ":")).replace("<", "\\u003c"),
        scene=scene and scene.replace("<", "\\u003c"),  # so that no name can end the script element
        not_drawn=[name for name in summary["sets"] if name not in drawn],
        out_of_time=out_of_time,
        patch=None if atlas is system.atlas else len(atlas),
        operations=OPERATIONS,
    )
    write_text(path, page)
