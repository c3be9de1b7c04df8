// A set has no recipe until all its edges are in.
MATCH (s:StateSet) WHERE s.atlas = $atlas AND s.recipe <> ''
RETURN s.id AS id, s.name AS name, s.recipe AS recipe, s.summary AS summary, s.system AS system
ORDER BY name, id
