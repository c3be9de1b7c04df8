MATCH (r:Region) WHERE r.atlas = $atlas AND r.id >= $low AND r.id < $high
DETACH DELETE r
