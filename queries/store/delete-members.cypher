MATCH (r:Region)-[m:IN_SET]->(s:StateSet {id: $id}) WHERE r.id >= $low AND r.id < $high
DELETE m
