MATCH (p:AtlasPayload) WHERE p.atlas = $atlas AND p.name = $name AND p.stamp <> $kept
DELETE p
