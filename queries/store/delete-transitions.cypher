MATCH (r:Region)-[e:MAPS_TO]->(:Region) WHERE r.atlas = $atlas AND r.id >= $low AND r.id < $high
DELETE e
