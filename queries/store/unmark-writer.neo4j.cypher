MATCH (p:AtlasPayload {id: $atlas + '-writer'}) WHERE p.stamp = $mark
DELETE p
