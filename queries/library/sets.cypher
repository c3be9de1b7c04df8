// The stored sets.
MATCH (s:StateSet) WHERE s.atlas = $atlas
RETURN s.name AS name, s.kind AS kind, s.volume AS volume, s.polyhedra AS polyhedra
ORDER BY name
