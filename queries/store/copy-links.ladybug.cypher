// TABLE stands for the name of a table.
MATCH (a)-[e:TABLE]->(b) WHERE offset(id(a)) >= $low AND offset(id(a)) < $high
RETURN a.id, b.id, e.*
