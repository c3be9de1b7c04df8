// The $count largest regions whose determinant has that $sign. A witness against invertibility is sought among them.
MATCH (r:Region) WHERE r.atlas = $atlas AND (r.determinant * $sign > 0 OR (r.determinant = 0 AND $sign = 0))
RETURN r.id AS id, coalesce(r.volume, r.box_volume) AS volume
ORDER BY volume DESC, id
LIMIT $count
