"""Analysing a new atlas in memory while the store is still writing it. The run then finds those results ready."""

import time
from collections.abc import Sequence

from flows.progress import StoredJournal
from flows.working import PRECOMPUTED
from graphstore.findings import recipe_of
from graphstore.system import StoredSystem
from graphstore.writer import BatchWriter
from pipeline.analysis.analysis import Analysis, Context, Other
from pipeline.errors import InputError, PolymarchError, StoppedError
from pipeline.marching.atlas import MOST_IN_MEMORY, Atlas
from pipeline.marching.memory import MemoryAtlas
from pipeline.marching.regions import Edges, RegionBatch, Regions
from pipeline.numerics.deadline import seconds_left
from pipeline.numerics.memory import return_free_memory

_MOST_BYTES, _LEAST_REGIONS = 256 << 20, 20_000


class Precomputation:
    """Keeps the batches of a whole march while they are few enough, which spares the analyses reading them back."""

    def __init__(self, system: StoredSystem, analyses: Sequence[Analysis] | None) -> None:
        """`analyses` are those that will follow in this process. None if nothing will read the regions."""
        self.seconds = 0.0
        self._system, self._analyses = system, [analysis for analysis in analyses or () if analysis.is_precomputed]
        self._room = _MOST_BYTES if analyses is not None and not len(system.atlas) else 0
        self._batches: list[RegionBatch] = []
        self._atlas: Atlas | None = None

    def keep(self, batch: RegionBatch) -> bool:
        self._room -= max(batch.regions.nbytes, len(batch) * _MOST_BYTES // MOST_IN_MEMORY)
        self._batches = [*self._batches, RegionBatch(batch.regions.bare(), batch.edges)] if self._room > 0 else []
        return self._room > 0

    def work(self, writer: BatchWriter) -> None:
        """Call this once the march is over, with all its facets matched."""
        if not self._batches:
            return
        self._atlas = atlas = self._in_memory()
        # Under a time limit, each result must be stored before the next is begun.
        is_worthwhile = len(atlas) >= _LEAST_REGIONS and seconds_left() is None
        is_sound = not atlas.partition.volume_defect(float(atlas.regions.volume.sum()))  # or its steps would be saved
        if is_worthwhile and is_sound and self._analyses:
            writer.wait_until_queued(len(atlas) // 2)  # which frees memory, and lets a fresh server warm up
            started, context = time.perf_counter(), _Early(self._system, atlas)
            try:
                for part in (part for analysis in self._analyses for part in analysis.parts(context)):
                    context.result_of(part)
                    return_free_memory()
            except StoppedError:
                raise
            except (InputError, PolymarchError):
                pass  # the run meets the same trouble, and knows what to say
            self.seconds = time.perf_counter() - started

    def hand_over(self) -> None:
        """Call this once the store holds the same atlas."""
        if (atlas := self._atlas) is not None:
            stored = self._system.atlas
            stored.bare_regions, stored.edges, stored.derived = atlas.regions, atlas.edges, atlas.derived

    def _in_memory(self) -> Atlas:
        batches, self._batches = self._batches, []
        edges = Edges.join([batch.edges for batch in batches]).by_ends()
        regions = Regions.join([batch.regions for batch in batches])
        del batches
        atlas = MemoryAtlas(self._system.loop.partition, [RegionBatch(regions.by_id(), edges)], complete=True)
        del regions
        return_free_memory()
        return atlas


class _Early(Context):
    """Leaves each result with the atlas in memory. Only the steps go into the store."""

    def __init__(self, system: StoredSystem, atlas: Atlas) -> None:
        super().__init__(system.loop, atlas)
        self._stored = system.atlas

    def result_of(self, analysis: Analysis[Other]) -> Other:
        if (key := (PRECOMPUTED, recipe_of(self.loop, analysis))) not in self.atlas.derived:
            steps = recipe_of(self.loop, analysis, *analysis.resumes_across)
            with StoredJournal(self._stored, analysis.title, steps) as self.journal:
                self.atlas.derived[key] = analysis.perform(self)
        return self.atlas.derived[key]
