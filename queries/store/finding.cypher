MATCH (f:Finding {id: $id})
RETURN f.recipe AS recipe, f.summary AS summary
