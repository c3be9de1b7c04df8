"""Why a state has its fate: the chain of cells that its trajectory takes through a graph, or where that breaks."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from pipeline.numerics import tolerance
from pipeline.numerics.arrays import Floats
from pipeline.numerics.deadline import checkpoint
from pipeline.numerics.plain import plain, spell
from pipeline.sets.cell_graph import CAUSES, UNDECIDED, CellGraph, GridGraph, PavedGraph
from pipeline.sets.claims.arrival import Arriving, Basin, Recurring
from pipeline.sets.claims.attraction import Attracted, Escaping
from pipeline.sets.claims.claim import Claim
from pipeline.sets.claims.tube import Tube
from pipeline.sets.claims.wording import counted
from pipeline.sets.state_set import StateSet
from pipeline.system.closed_loop import ClosedLoop

_MOST_LINKS, _LINKS_OF_A_CYCLE, _SIMULATED_STEPS, _STEPS_AT_ONCE = 2_000, 8, 4_000, 50


class Link(NamedTuple):
    """At `step`, the trajectory is at `state`, in a cell that has so many `edges`."""

    step: int
    state: Floats
    cell: str
    lower: Floats
    upper: Floats
    fate: str
    edges: int


@dataclass(frozen=True)
class Explanation:
    """A state's `fate`, which is the name of a set or "undecided", and the reason in `sentences`.

    The `chain` has the cells that its trajectory lands in, under the nominal disturbances and parameters.
    Other values take other edges. If the fate is undecided, what follows the first link is only simulated.
    """

    state: Floats
    fate: str
    sentences: list[str]
    chain: list[Link] = field(repr=False)

    def summary(self) -> dict[str, Any]:
        return dict(plain(vars(self) | {"chain": [link._asdict() for link in self.chain]}))

    def __str__(self) -> str:
        return " ".join(self.sentences)


@singledispatch
def explain(graph: CellGraph, loop: ClosedLoop, sets: Mapping[str, StateSet], state: Floats) -> Explanation:
    """`sets` are those that the graph proves."""
    raise NotImplementedError


@explain.register
def _in_paving(graph: PavedGraph, loop: ClosedLoop, sets: Mapping[str, StateSet], state: Floats) -> Explanation:
    cells = graph.holding(state[None], tolerance.ROUNDING)[:, 1]
    cell = int(cells[np.lexsort((graph.steps[cells], -graph.fates[cells]))[0]])
    fate, part = (str(graph.names[max(number, 0)]) for number in (graph.fates[cell], graph.parts[cell]))
    if fate == UNDECIDED:
        fate = next((name for name, states in sets.items() if name != UNDECIDED and states.contains(state)), fate)
    where = f"The state {spell(state)} lies in cell {graph.ids(np.array([cell]))[0].decode()}"
    if fate == UNDECIDED and graph.causes[cell]:
        return _broken(graph, loop, state, cell, where)
    fate = part if fate == UNDECIDED else fate  # beside a backward set, what leaves the domain makes no set
    claim, bound = sets[fate].claim if fate in sets else None, int(graph.steps[cell])
    most = _LINKS_OF_A_CYCLE if isinstance(claim, Recurring) else _MOST_LINKS
    chain = _chain(
        graph, loop, claim or Claim(), state, cell, most, bound if bound >= 0 and most == _MOST_LINKS else None
    )
    if is_whole := not graph.causes[cell]:
        sentences = [f"{where}, all of which {'belongs to ' + fate if claim else 'leaves the domain'}."]
    else:
        sentences = [f"{where}. A plane cuts that cell, and the state is on the side that belongs to {fate}."]
    within = f" within {counted(bound, 'step')}" * (bound > 0 and (is_whole or fate == part))
    sentences.append(f"It is proved that {_meaning(claim, within)}{_whatever(loop)}.")
    if len(chain) > 1:
        sentences.append(
            f"Its trajectory takes {counted(len(chain) - 1, 'edge')} in {counted(chain[-1].step, 'step')}."
        )
    return Explanation(state, fate, sentences, chain)


@explain.register
def _in_grid(graph: GridGraph, loop: ClosedLoop, sets: Mapping[str, StateSet], state: Floats) -> Explanation:
    ((name, tube),), is_closed = sets.items(), len(graph.closing_steps) > 0
    assert isinstance(tube.claim, Tube)
    assert tube.source is not None
    is_start = bool(tube.source.holding(state, tolerance.ROUNDING).any())
    if not is_start:
        return Explanation(
            state, UNDECIDED, [f"“{name}” says nothing of {spell(state)}, which is no starting state."], []
        )
    path = _path(loop, state[None], tube.claim.steps)[:, 0]
    held = graph.holding(path[tube.claim.steps_each :], tolerance.ROUNDING)
    held = held[held[:, 0] % tube.claim.steps_each == 0][:1].tolist()
    sentences, chain = [f"The state {spell(state)} is a starting state of “{name}”, which holds{_whatever(loop)}."], []
    for step, cell in held:
        step += tube.claim.steps_each
        links = _chain(
            graph,
            loop,
            tube.claim,
            path[step],
            cell,
            _LINKS_OF_A_CYCLE if is_closed else _MOST_LINKS,
            None if is_closed else tube.claim.steps - step,
        )
        chain = [link._replace(step=link.step + step, fate=name) for link in links]
        sentences.append(f"After {counted(step, 'step')} it is in one of the {len(graph):,} cells of the proof.")
    ending = "so the trajectory stays among them for ever" if is_closed else "up to the check's last step or its goal"
    sentences.append(f"No edge of those cells touches what is forbidden, and each leads to another of them, {ending}.")
    return Explanation(state, name, sentences, chain)


def _meaning(claim: Claim | None, within: str) -> str:
    match claim:
        case Attracted(settles=None):
            return f"it is near {spell(claim.fixed_point)}{within}, and converges to that"
        case Attracted():
            return f"it is near {spell(claim.fixed_point)}{within}, and settles there"
        case Basin():
            return f"it is in {claim.attractor}{within}"
        case Recurring():
            return f"it is in this attractor again within every {counted(claim.steps, 'step')}"
        case Arriving():
            return f"it is in the target{within}"
        case Escaping() | None:
            return f"it leaves the domain{within}"
    raise NotImplementedError


def _whatever(loop: ClosedLoop) -> str:
    return ", whatever the disturbances and parameters" * loop.step.is_uncertain


def _broken(graph: PavedGraph, loop: ClosedLoop, state: Floats, cell: int, where: str) -> Explanation:
    """The state and the corners of its cell are simulated, each until it is in a cell whose fate is known."""
    shares = _corners(len(state))
    present = np.vstack([state, graph.states_in(np.full(len(shares), cell), shares)])
    present = np.vstack([state, present[1:][~loop.space.has_left(present[1:])]])
    ends, chain = dict[int, tuple[int, str]](), [_link(graph, 0, state, cell)]
    for done in range(0, _SIMULATED_STEPS, _STEPS_AT_ONCE):
        for step, states in enumerate(_path(loop, present, _STEPS_AT_ONCE)[1:], done + 1):
            for which in np.flatnonzero(loop.space.has_left(present := states)).tolist():
                ends.setdefault(which, (step, "out of the domain"))
            for which, own in graph.holding(np.nan_to_num(states)).tolist():
                if which not in ends and not graph.causes[own]:
                    ends[which] = step, f"into {graph.names[graph.fates[own] or graph.parts[own]]}"
                    chain += [_link(graph, step, states[0], own)] * (which == 0)
        if len(ends) == len(present):
            break
    nowhere = f"to no known fate in {_SIMULATED_STEPS:,} steps"
    corners = Counter(ends.get(which, (0, nowhere))[1] for which in range(1, len(present)))
    own_end = f"{ends[0][1]} at step {ends[0][0]}" if 0 in ends else nowhere
    tallies = [f"{count} {'goes' if count == 1 else 'go'} {end}" for end, count in corners.items()]
    sentences = [
        f"{where}, where the proof breaks: {list(CAUSES.values())[graph.causes[cell] - 1]}.",
        f"In simulation, which proves nothing, it goes {own_end}.",
        f"Of the cell's corners, {' and '.join(tallies)}.",
    ]
    return Explanation(state, UNDECIDED, sentences[: 2 + bool(corners)], chain)


def _chain(
    graph: CellGraph, loop: ClosedLoop, claim: Claim, state: Floats, cell: int, most: int, steps: int | None
) -> list[Link]:
    """It ends with the trajectory, in an attractor, or once it has so many links or steps."""
    chain, has_ended, parameters = (
        [_link(graph, 0, state, cell)],
        claim.ending(loop),
        loop.step.parameters.nominal[None],
    )
    while len(chain) <= most and (steps is None or chain[-1].step < steps):
        edges = graph.edges_from(np.array([cell]))
        path = _path(loop, state[None], int(edges.steps.max(initial=0)))[:, 0]
        is_going = ~np.logical_or.accumulate(has_ended(path, parameters.repeat(len(path), axis=0)))
        held = {tuple(pair) for pair in graph.holding(np.nan_to_num(path), tolerance.MARGIN).tolist()}
        pairs = zip(edges.steps.tolist(), edges.targets.tolist(), strict=True)
        if (taken := next((pair for pair in pairs if pair[0] and is_going[pair[0]] and pair in held), None)) is None:
            break
        state, cell = path[taken[0]], taken[1]
        chain.append(_link(graph, chain[-1].step + taken[0], state, cell))
        if isinstance(claim, Basin) and chain[-1].fate == claim.attractor:
            break
    return chain


def _link(graph: CellGraph, step: int, state: Floats, cell: int) -> Link:
    cells = np.array([cell])
    known, edges = graph.properties(cells), len(graph.edges_from(cells).steps)
    fate = known["fate"][0] if "fate" in known else ""
    corners = graph.states_in(cells.repeat(2 ** len(state)), _corners(len(state)))
    return Link(step, state, graph.ids(cells)[0].decode(), corners.min(axis=0), corners.max(axis=0), fate, edges)


def _path(loop: ClosedLoop, states: Floats, steps: int) -> Floats:
    path = [states]
    with np.errstate(all="ignore"):
        for _ in range(steps):
            checkpoint()
            path.append(np.nan_to_num(loop.step(path[-1]), nan=1e30).clip(-1e30, 1e30))
    return np.array(path)


def _corners(size: int) -> Floats:
    return np.indices((2,) * size, float).reshape(size, -1).T
