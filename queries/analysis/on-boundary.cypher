// Up to $count of the regions on the domain's edge, or without bounds. If all signs agree, only these can overlap.
MATCH (r:Region) WHERE r.atlas = $atlas AND (r.on_boundary OR r.box_volume > 1e308)
RETURN r.id AS id
LIMIT $count
