MERGE (p:AtlasPayload {id: $atlas + '-writer'})
SET p.stamp = $mark
