UNWIND range(0, size($source) - 1) AS i
MATCH (a:Cell {id: $source[i]})
MATCH (b:Region {id: $target[i]})
CREATE (a)-[:MEETS]->(b)
RETURN count(*) AS rows
