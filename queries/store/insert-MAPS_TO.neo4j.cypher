UNWIND range(0, size($source) - 1) AS i
MATCH (a:Region {id: $source[i]})
MATCH (b:Region {id: $target[i]})
CREATE (a)-[:MAPS_TO]->(b)
RETURN count(*) AS rows
