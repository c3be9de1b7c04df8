// All lead to one set.
MATCH (b:StateSet {id: $target[0]})
UNWIND range(0, size($source) - 1) AS i
MATCH (a:Region {id: $source[i]})
CREATE (a)-[:IN_SET {step: $step[i], whole: $whole[i]}]->(b)
RETURN count(*) AS rows
