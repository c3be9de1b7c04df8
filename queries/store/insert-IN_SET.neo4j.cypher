UNWIND range(0, size($source) - 1) AS i
MATCH (a:Region {id: $source[i]})
MATCH (b:StateSet {id: $target[i]})
CREATE (a)-[:IN_SET {step: $step[i], whole: $whole[i]}]->(b)
RETURN count(*) AS rows
