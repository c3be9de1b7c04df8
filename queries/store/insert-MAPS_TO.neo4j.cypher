// ENDS stands for the label at both ends.
UNWIND range(0, size($source) - 1) AS i
MATCH (a:ENDS {id: $source[i]})
MATCH (b:ENDS {id: $target[i]})
CREATE (a)-[:MAPS_TO {steps: $steps[i]}]->(b)
RETURN count(*) AS rows
