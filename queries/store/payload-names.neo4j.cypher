MATCH (p:AtlasPayload) WHERE p.atlas = $atlas AND p.part = 0 RETURN DISTINCT p.name AS name
