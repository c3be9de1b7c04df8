// The regions that have a facet on the domain's edge.
MATCH (r:Region) WHERE r.atlas = $atlas AND r.on_boundary
RETURN r.id AS id, r.center AS center, r.volume AS volume
ORDER BY id
