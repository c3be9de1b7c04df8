UNWIND range(0, size($id) - 1) AS i
CREATE (:RegionBlock {
  id: $id[i], atlas: $atlas[i], count: $count[i], regions: $regions[i], lower: $lower[i], upper: $upper[i],
  image_lower: $image_lower[i], image_upper: $image_upper[i], terms: $terms[i], volume: $volume[i],
  may_be_fixed: $may_be_fixed[i], signs: $signs[i]})
RETURN count(*) AS rows
