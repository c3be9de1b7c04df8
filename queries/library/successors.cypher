// The regions that a region's image meets. It needs [transitions].
// $region: text, a region's id
MATCH (r:Region {id: $region})-[:MAPS_TO]->(n:Region) WHERE r.atlas = $atlas
RETURN n.id AS id
ORDER BY id
