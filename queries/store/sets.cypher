MATCH (s:StateSet) WHERE s.atlas = $atlas
RETURN s.id AS id, s.name AS name, s.recipe AS recipe, s.summary AS summary
ORDER BY name
