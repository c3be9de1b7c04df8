MATCH (p:AtlasPayload) WHERE p.atlas = $atlas DELETE p
