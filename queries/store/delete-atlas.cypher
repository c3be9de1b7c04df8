MATCH (n:Atlas {id: $atlas}) DETACH DELETE n;
MATCH (n:AtlasPayload) WHERE n.atlas = $atlas DETACH DELETE n;
