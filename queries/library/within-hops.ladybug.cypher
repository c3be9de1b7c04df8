// The regions within some hops of a region, with their distance.
// $region: text, a region's id
// $hops: integer = 2, the greatest distance
MATCH (r:Region {id: $region})-[path:ADJACENT* SHORTEST 1..30000]-(n:Region)
WHERE r.atlas = $atlas AND length(path) <= $hops
RETURN n.id AS id, length(path) AS hops
ORDER BY hops, id
