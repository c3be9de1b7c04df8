UNWIND range(0, size($id) - 1) AS i
CREATE (:Region {
  id: $id[i], atlas: $atlas[i], pattern: $pattern[i], normals: $normals[i], offsets: $offsets[i], matrix: $matrix[i],
  shift: $shift[i], center: $center[i], volume: $volume[i], box_volume: $box_volume[i], facets: $facets[i],
  degree: $degree[i], determinant: $determinant[i], spectral_radius: $spectral_radius[i],
  on_boundary: $on_boundary[i]})
RETURN count(*) AS rows
