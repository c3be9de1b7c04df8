UNWIND range(0, size($id) - 1) AS i
CREATE (:Cell {
  id: $id[i], system: $system[i], owner: $owner[i], lower: $lower[i], upper: $upper[i], volume: $volume[i],
  fate: $fate[i], steps: $steps[i], part: $part[i], part_volume: $part_volume[i], component: $component[i],
  cause: $cause[i]})
RETURN count(*) AS rows
