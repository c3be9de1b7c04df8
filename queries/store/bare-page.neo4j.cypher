MATCH (r:Region) USING INDEX r:Region(id) WHERE r.id >= $low AND r.id < $high AND r.atlas = $atlas
RETURN collect([r.id, r.normals, r.offsets, r.matrix, r.shift, r.center, r.volume, r.box_volume, r.degree]) AS rows
