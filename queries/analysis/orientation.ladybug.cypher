// How many determinants are zero; how many are negative; and for each leading principal minor, the sum of its signs.
MATCH (b:RegionBlock) WHERE b.atlas = $atlas
UNWIND range(1, size(b.signs)) AS place
RETURN place, sum(b.signs[place]) AS total
ORDER BY place
