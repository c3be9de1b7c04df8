MATCH (p:AtlasPayload {id: $atlas + '-writer'})
RETURN p.stamp AS mark
