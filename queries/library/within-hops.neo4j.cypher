// The regions within some hops of a region, with their distance.
// $region: text, a region's id
// $hops: integer = 2, the greatest distance
MATCH (r:Region {id: $region}) WHERE r.atlas = $atlas
MATCH path = (r)-[:ADJACENT*1..]-(n:Region)
WITH r, n, min(length(path)) AS hops WHERE hops <= $hops AND n <> r
RETURN n.id AS id, hops
ORDER BY hops, id
