MATCH (f:Finding) WHERE f.atlas = $atlas
RETURN f.id AS id, f.name AS name, f.recipe AS recipe, f.summary AS summary, f.system AS system
ORDER BY name, id
