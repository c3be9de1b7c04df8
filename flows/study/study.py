"""A study, read and checked in full before anything is stored."""

import hashlib
import importlib.util
import os
import re
import unicodedata
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from flows.study.documents import line_of, read_toml
from flows.study.schema import CheckTable, ModelFile, SetTable, StudyFile
from flows.study.sets import SetSource, as_source, convex, read_set, specification
from graphstore.atlas import StudyKey
from pipeline.analysis.attraction.basins import check_convergible
from pipeline.analysis.attraction.stepwise import require_automatic
from pipeline.analysis.backward import before_squash
from pipeline.analysis.checks.specification import Specification
from pipeline.analysis.forward import has_only_outputs
from pipeline.errors import InputError, nearest_hint
from pipeline.marching.terrain import Terrain
from pipeline.network.network import Network
from pipeline.network.readers import load_network
from pipeline.network.reading import blaming
from pipeline.plant.freeing import free_limits
from pipeline.plant.loop import Loop, closed_loop
from pipeline.plant.plant import Plant
from pipeline.sets.preconditions import require_exact, require_few_inputs, require_paveable, state_count

StudyLike = str | os.PathLike[str]


def examples() -> dict[str, Path]:
    package = importlib.util.find_spec("polymarch")
    assert package is not None and package.origin is not None
    return {file.parent.name: file for file in sorted(Path(package.origin).parent.glob("examples/*/study.toml"))}


def find_study(study: StudyLike) -> Path:
    """A file, a folder that holds a study.toml, or the name of a bundled example."""
    path = Path(study)
    found = [path, path / "study.toml", examples().get(str(study), path)]
    for file in filter(os.path.isfile, found):
        return file
    hint = nearest_hint(str(study), examples()) if not path.suffix and len(path.parts) == 1 else ""
    raise InputError(f"{study}: there is no such file{', nor such an example' if hint else ''}{hint}")


def study_name(study: StudyLike) -> str:
    """The name alone, which needs no network."""
    path = find_study(study)
    return read_toml(path, StudyFile)[0].name or path.stem


def study_key(study: StudyLike) -> StudyKey:
    path = find_study(study)
    return StudyKey(
        *(hashlib.sha256(part).hexdigest()[:24] for part in (os.fsencode(path.resolve()), path.read_bytes()))
    )


class Study:
    def __init__(self, study: StudyLike) -> None:
        self.path = find_study(study)
        self.file, self._text = read_toml(self.path, StudyFile)
        self.key = study_key(self.path)
        self.name, self.controls = self.file.name or self.path.stem, self.file.domain.controls
        network, plant = self._dynamics(), self.file.plant
        self.states = network.inputs - self.controls
        with self._at("domain"):
            self.terrain = Terrain(
                network, convex(self.file.domain, network.inputs), is_marched=not self.file.has_only_checks
            )
            numbered = [f"x{number + 1}" for number in range(network.inputs)]
            self.names = self.file.domain.names or (plant and plant.states) or numbered
            if len(self.names) != network.inputs:
                raise InputError(f"there are {len(self.names)} names for {network.inputs} inputs")
            if self.controls:
                state_count(network, self.controls)
        is_squashed = isinstance(network, Network) and network.squash is not None
        self.is_autonomous = network.inputs == network.outputs and not is_squashed and not self.file.has_only_checks
        """Whether its fixed points are sought."""
        self._check_analyses(network)
        with self._at("control_invariant", "free_controls"):
            is_free = self.file.control_invariant is not None and self.file.control_invariant.free_controls
            self.steering_controls = free_limits(network).shape[1] if is_free else self.controls
            """How many controls may be chosen to stay in the control invariant set."""
        roa = self.file.roa
        self.seed = self._set(roa.seed, network.inputs, "roa", "seed") if roa and roa.seed is not None else None
        self.initial_sets = {
            table.name: None if table.initial is None else self._set(table.initial, self.states, "forward", "from")
            for table in self.file.forward
        }
        self.targets = {
            table.name: self._set(table.to, network.outputs, "backward", "to") for table in self.file.backward
        }
        with self._at("backward", "to"):
            for target in self.targets.values() if is_squashed else ():
                before_squash(self.terrain.network, read_set(target, network.outputs))
        self.specifications: dict[str, Specification] = {}
        self.checks = {table.name: self._check(table, network) for table in self.file.check}
        """What the stage of each check takes."""

    def blaming_seed(self) -> AbstractContextManager[None]:
        """A seed can be refused only once there is an atlas, but the message still names its file."""
        return blaming(Path(self.seed)) if isinstance(self.seed, str) else self._at("roa")

    @contextmanager
    def _at(self, *keys: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            place, formula = ".".join(keys), re.match(r"(next|rate|observe)\[|(let)\.(\w+)", str(error))
            keys += tuple(filter(None, formula.groups() if formula else ()))
            raise InputError(f"{self.path}: {line_of(self._text, *keys)}{place}: {error}") from None

    def _file(self, name: str) -> Path:
        """A path relative to the study, as Windows or macOS may have written it."""
        spellings = name, name.replace("\\", "/"), *(unicodedata.normalize(form, name) for form in ("NFC", "NFD"))
        paths = [self.path.parent / os.path.expanduser(spelling) for spelling in spellings]
        return next(filter(os.path.exists, paths), paths[0])

    def _load(self, path: str, table: ModelFile) -> Network:
        options = {name: getattr(table, name) for name in ModelFile.model_fields if name != "normalization"}
        return load_network(self._file(path), table.normalization and self._file(table.normalization), **options)

    def _dynamics(self) -> Network | Loop:
        file, plant = self.file, self.file.plant
        network: Network | Loop = self._load(file.network.path, file.network)
        assert isinstance(network, Network)
        pushes: Any = file.disturbance and file.disturbance.model_dump()
        if plant is not None:
            learned = None if plant.path is None else self._load(plant.path, plant)
            keys = plant.model_dump(exclude={"path", "inputs", *ModelFile.model_fields}) | {"disturbance": pushes}
            with self._at("plant"):
                actuation = {key: keys[key] for key in ("gain", "control_lower", "control_upper", "disturbance")}
                network = closed_loop(network, learned or Plant(**keys), inputs=plant.inputs, **actuation)
        elif pushes or (
            network.squash and network.inputs == network.outputs and (file.roa or file.forward or file.check)
        ):
            with self._at("disturbance"):
                network = Loop(network, None, pushes)
        with self._at("network", "steps"):
            if isinstance(network, Loop) and file.network.steps > 1:
                raise InputError("only a piecewise affine loop without a disturbance can be composed with itself")
            network = network if isinstance(network, Loop) else network.repeat(file.network.steps)
        return Loop(network) if file.has_only_checks and isinstance(network, Network) else network

    def _check(self, table: CheckTable, dynamics: Network | Loop) -> dict[str, Any]:
        entries = {
            key: getattr(table, key) for key in ("initial", "always", "avoid", "end") if getattr(table, key) is not None
        }
        sets = {
            key: self._set(entry, dynamics.outputs, "check", key.replace("initial", "from"))
            for key, entry in entries.items()
        }
        with self._at("check"):
            self.specifications[table.name] = specification(dynamics, table.steps, table.after, **sets)
        return {"name": table.name, "steps": table.steps, "after": table.after, **sets}

    def _set(self, entry: SetTable | str, dimension: int, *keys: str) -> SetSource:
        if isinstance(entry, str):
            read_set(str(self._file(entry)), dimension)
            return str(self._file(entry).resolve())
        with self._at(*keys):
            return as_source(entry, dimension)

    def _check_analyses(self, network: Network | Loop) -> None:
        file = self.file
        iterated = {"forward": file.forward, "backward": file.backward}
        dynamic = {key: any(table.steps > 1 for table in tables) for key, tables in iterated.items()}  # type: ignore[attr-defined]
        dynamic |= {key: getattr(file, key) is not None for key in ("control_invariant", "transitions", "roa")}
        for key in filter(dynamic.get, dynamic):
            with self._at(key):
                state_count(network, self.controls)
        if self.terrain.is_enclosed and not file.has_only_checks:
            with self._at("domain"):
                require_paveable(self.terrain)
        if file.transitions is not None:
            with self._at("transitions"):
                require_exact(self.terrain, "the graph of transitions")
        if any(dynamic.values()) or file.forward or file.backward:
            with self._at("domain"):
                require_few_inputs(
                    self.terrain, outputs_only=has_only_outputs(self.terrain, self.controls) and not file.backward
                )
        if file.forward and isinstance(network, Network):
            with self._at("forward"):
                network.require_affine("a forward set")
        with self._at("roa"):
            if file.roa and self.controls:
                raise InputError("a system with controls has no region of attraction: close the loop with [plant]")
            if file.roa and self.terrain.loop is not None:
                require_automatic(self.terrain, file.roa.method, file.roa.seed is not None)
                require_paveable(self.terrain)
            if file.roa and file.roa.steps == "converge":
                check_convergible(self.terrain, file.roa.tolerance, file.roa.method)
        with self._at("require"):
            if (
                file.require
                and file.require.homeomorphism is not None
                and (not self.is_autonomous or self.terrain.is_enclosed)
            ):
                raise InputError("homeomorphism needs a piecewise affine map with as many outputs as inputs")
            for name in [*file.require.min_volume, *file.require.empty] if file.require else ():
                if not file.may_make(name):
                    raise InputError(f"the study makes no set {name!r}{nearest_hint(name, file.set_names)}")
