// The stored sets.
MATCH (s:StateSet) WHERE s.id IN $sets
RETURN s.name AS name, s.kind AS kind, s.volume AS volume, s.polyhedra AS polyhedra, s.side AS side
ORDER BY name
