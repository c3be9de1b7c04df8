UNWIND range(0, size($source) - 1) AS i
MATCH (a:FixedPoint {id: $source[i]})
MATCH (b:Region {id: $target[i]})
CREATE (a)-[:LIES_IN]->(b)
RETURN count(*) AS rows
