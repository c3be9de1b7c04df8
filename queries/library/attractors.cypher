// The attractors that are no equilibria: their cells, their volume, and their components that have no way out.
MATCH (s:StateSet) WHERE s.id IN $sets AND s.kind = 'attractor'
MATCH (c:Cell) WHERE c.owner IN $graphs AND c.fate = s.name
RETURN s.name AS attractor, count(*) AS cells, sum(c.volume) AS volume, count(DISTINCT c.component) AS components
ORDER BY attractor
