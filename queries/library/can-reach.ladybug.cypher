// The regions from which a region may be reached, and in how few steps at best. It needs [transitions].
// $region: text, a region's id
MATCH (r:Region {id: $region})<-[path:MAPS_TO* SHORTEST 1..30000]-(n:Region) WHERE r.atlas = $atlas
RETURN n.id AS id, length(path) AS steps
ORDER BY steps, id
