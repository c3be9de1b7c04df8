// One record of columns costs the driver far less than a record for each region.
MATCH (r:Region) USING INDEX r:Region(id) WHERE r.id >= $low AND r.id < $high AND r.atlas = $atlas
RETURN collect([r.id, r.pattern, r.normals, r.offsets, r.matrix, r.shift, r.center, r.volume, r.box_volume, r.degree])
  AS rows
