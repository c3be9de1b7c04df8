UNWIND range(0, size($id) - 1) AS i
CREATE (:Parallelotope {
  id: $id[i], system: $system[i], owner: $owner[i], lower: $lower[i], upper: $upper[i], volume: $volume[i]})
RETURN count(*) AS rows
