MATCH (p:AtlasPayload) WHERE p.atlas = $atlas AND p.name = $name
RETURN p.stamp AS stamp, p.part AS part, p.data AS data
