// The regions of most volume. Above three dimensions, those with the largest bounding box.
// $limit: integer = 10, how many rows
MATCH (r:Region) WHERE r.atlas = $atlas
RETURN r.id AS id, r.volume AS volume, r.box_volume AS box_volume, r.facets AS facets
ORDER BY coalesce(r.volume, r.box_volume) DESC, id
LIMIT $limit
