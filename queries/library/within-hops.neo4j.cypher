// The regions within some hops of a region, with their distance.
// $region: text, a region's id
// $hops: integer = 2, the greatest distance
MATCH (r:Region {id: $region}) WHERE r.atlas = $atlas
// If the planner expects a single row here, it tries every path. A list keeps it to a breadth-first search.
WITH collect(r) AS found
UNWIND found AS r
MATCH path = (r)-[:ADJACENT*1..]-(n)
WITH r, n, min(length(path)) AS hops WHERE hops <= $hops AND n <> r
RETURN n.id AS id, hops
ORDER BY hops, id
