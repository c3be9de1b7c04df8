// How many regions have each number of neighbours.
MATCH (r:Region) WHERE r.atlas = $atlas
OPTIONAL MATCH (r)-[e:ADJACENT]-(:Region)
WITH r.id AS id, count(e) AS degree
RETURN degree, count(*) AS regions
ORDER BY degree
