UNWIND $ids AS wanted
MATCH (r:Region {id: wanted})
RETURN collect([
  r.id, r.normals, r.offsets, r.matrix, r.shift, r.center, r.volume, r.box_volume, r.degree, r.atlas]) AS rows
