UNWIND range(0, size($id) - 1) AS i
CREATE (:FixedPoint {
  id: $id[i], atlas: $atlas[i], number: $number[i], point: $point[i], stability: $stability[i],
  spectral_radius: $spectral_radius[i], reason: $reason[i], dimension: $dimension[i], system: $system[i]})
RETURN count(*) AS rows
