// The regions from which a region may be reached, and in how few steps at best. It needs [transitions].
// $region: text, a region's id
MATCH (r:Region {id: $region}) WHERE r.atlas = $atlas
// If the planner expects a single row here, it tries every path. A list keeps it to a breadth-first search.
WITH collect(r) AS found
UNWIND found AS r
MATCH path = (r)<-[:MAPS_TO*1..]-(n)
WITH r, n, min(length(path)) AS steps WHERE n <> r
RETURN n.id AS id, steps
ORDER BY steps, id
