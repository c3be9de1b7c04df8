// The frontier of a partial atlas: the regions that do not have an edge for each of their inner facets.
MATCH (r:Region) WHERE r.atlas = $atlas AND r.id >= $low AND r.id < $high
OPTIONAL MATCH (r)-[e:ADJACENT]-(:Region)
WITH r.id AS id, r.degree AS degree, count(e) AS edges WHERE edges <> degree
RETURN id
