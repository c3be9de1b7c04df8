MATCH (r:Region) WHERE r.atlas = $atlas AND r.id >= $low AND r.id < $high
RETURN r.id AS id, r.degree AS degree
