// TABLE stands for the name of a table, and ENDS for the label at both ends if it has several.
MATCH (a:ENDS)-[e:TABLE]->(b:ENDS) WHERE offset(id(a)) >= $low AND offset(id(a)) < $high
RETURN a.id, b.id, e.*
