// The regions whose images may meet one of so many $boxes, whose corners follow each other in $lower and $upper.
MATCH (b:RegionBlock) WHERE b.atlas = $atlas
UNWIND range(0, $boxes - 1) AS box
UNWIND range(1, $axes) AS k
WITH b.id AS id, box, k, b.image_lower[k] AS least, b.image_upper[k] AS most
WHERE least <= $upper[box * $axes + k] AND most >= $lower[box * $axes + k]
WITH id, box, count(*) AS axes WHERE axes = $axes
WITH DISTINCT id AS wanted
MATCH (b:RegionBlock {id: wanted})
RETURN b.regions AS regions
