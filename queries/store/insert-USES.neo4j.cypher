UNWIND range(0, size($source) - 1) AS i
MATCH (a:System {id: $source[i]})
MATCH (b:Atlas {id: $target[i]})
CREATE (a)-[:USES]->(b)
RETURN count(*) AS rows
