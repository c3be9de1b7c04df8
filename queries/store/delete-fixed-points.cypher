MATCH (p:FixedPoint) WHERE p.atlas = $atlas
DETACH DELETE p
