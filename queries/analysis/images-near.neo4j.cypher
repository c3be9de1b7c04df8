// The regions whose images may meet one of so many $boxes, whose corners follow each other in $lower and $upper.
MATCH (b:RegionBlock) WHERE b.atlas = $atlas
  AND any(box IN range(0, $boxes - 1) WHERE all(k IN range(0, $axes - 1) WHERE
    b.image_lower[k] <= $upper[box * $axes + k] AND b.image_upper[k] >= $lower[box * $axes + k]))
RETURN b.regions AS regions
