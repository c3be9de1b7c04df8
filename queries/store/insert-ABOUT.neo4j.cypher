UNWIND range(0, size($source) - 1) AS i
MATCH (a:Finding {id: $source[i]})
MATCH (b:Atlas {id: $target[i]})
CREATE (a)-[:ABOUT]->(b)
RETURN count(*) AS rows
