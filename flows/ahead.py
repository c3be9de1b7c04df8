"""Analysing a new atlas in memory while the store is still writing it. The stages then find their results ready."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from flows.attraction import plans_for
from flows.progress import StoredJournal, tell
from flows.study.study import Study
from graphstore.atlas import StoredAtlas
from graphstore.writer import BatchWriter
from pipeline.analysis.equilibria.fixed_points import fixed_points
from pipeline.analysis.homeomorphism import homeomorphism
from pipeline.errors import InputError, PolymarchError, StoppedError
from pipeline.marching.atlas import Atlas
from pipeline.marching.memory import MemoryAtlas
from pipeline.marching.regions import Edges, RegionBatch, Regions
from pipeline.numerics.deadline import seconds_left
from pipeline.numerics.memory import return_free_memory

_MOST_BYTES, _LEAST_REGIONS = 256 << 20, 20_000
_is_expected = ContextVar("analyses follow", default=False)


@contextmanager
def analyses_following(study: Study, with_report: bool) -> Iterator[None]:
    """A march within the block is followed by all else that its study asks for, in this process."""
    tables = study.file.forward, study.file.backward, study.file.control_invariant, study.file.transitions
    token = _is_expected.set(with_report or study.is_autonomous or any(tables))
    try:
        yield
    finally:
        _is_expected.reset(token)


class HeadStart:
    """Keeps the batches of a whole march while they are few enough, which spares the stages reading them back."""

    def __init__(self, study: Study, stored: StoredAtlas) -> None:
        self.seconds = 0.0
        self._study, self._stored = study, stored
        self._room = _MOST_BYTES if _is_expected.get() and not len(stored) else 0
        self._batches: list[RegionBatch] = []
        self._atlas: Atlas | None = None

    def keep(self, batch: RegionBatch) -> bool:
        self._room -= batch.regions.nbytes
        self._batches = [*self._batches, RegionBatch(batch.regions.bare(), batch.edges)] if self._room > 0 else []
        return self._room > 0

    def work(self, writer: BatchWriter) -> None:
        """Call this once the march is over, with all its facets matched."""
        if not self._batches:
            return
        self._atlas = atlas = self._in_memory()
        # Under a time limit, each result must be stored before the next is begun.
        is_worthwhile = len(atlas) >= _LEAST_REGIONS and seconds_left() is None
        is_sound = not atlas.terrain.volume_defect(float(atlas.regions.volume.sum()))  # or its steps would be saved
        if is_worthwhile and is_sound and self._study.is_autonomous and atlas.terrain.loop is None:
            writer.wait_until_queued(len(atlas) // 2)  # which frees memory, and lets a fresh server warm up
            started = time.perf_counter()
            try:
                self._analyse(atlas)
            except StoppedError:
                raise
            except (InputError, PolymarchError):
                pass  # the stage meets the same trouble, and knows what to say
            self.seconds = time.perf_counter() - started

    def hand_over(self) -> None:
        """Call this once the store holds the same atlas."""
        if (atlas := self._atlas) is not None:
            stored = self._stored
            stored.bare_regions, stored.edges, stored.derived = atlas.regions, atlas.edges, atlas.derived

    def _in_memory(self) -> Atlas:
        batches, self._batches = self._batches, []
        edges = Edges.join([batch.edges for batch in batches]).by_ends()
        regions = Regions.join([batch.regions for batch in batches])
        del batches
        atlas = MemoryAtlas(self._study.terrain, [RegionBatch(regions.by_id(), edges)], complete=True)
        del regions
        return_free_memory()
        return atlas

    def _analyse(self, atlas: Atlas) -> None:
        tell("fixed points")
        points = atlas.derived["ahead", "fixed-points"] = fixed_points(atlas)
        tell("homeomorphism")
        atlas.derived["ahead", "homeomorphism"] = homeomorphism(atlas)
        return_free_memory()
        if roa := self._study.file.roa:
            for plan in plans_for(atlas, points, seed=self._study.seed, **roa.model_dump(exclude={"seed"})):
                with StoredJournal(self._stored, plan.title, plan.steps_recipe) as journal:
                    atlas.derived["ahead", plan.recipe] = plan.find(journal)
