// From the cell with the most steps left to its seed, attractor or target, the slowest edges. It needs [transitions].
// $set: text = *, the name of a basin or a backward set, or * for any
// The statement gives the first cell. The caller goes on with cell-successors, to cells that have fewer steps left.
MATCH (c:Cell) WHERE c.owner IN $graphs AND c.fate <> 'escapes' AND c.fate <> 'undecided' AND $set IN ['*', c.fate]
RETURN c.id AS id, c.fate AS fate, c.steps AS steps_left
ORDER BY steps_left DESC, id
LIMIT 1
