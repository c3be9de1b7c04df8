UNWIND $ids AS wanted
MATCH (r:Region {id: wanted})
RETURN r.id AS id, r.normals AS normals, r.offsets AS offsets, r.matrix AS matrix,
  r.shift AS shift, r.center AS center, r.volume AS volume, r.box_volume AS box_volume, r.degree AS degree, r.atlas AS atlas
