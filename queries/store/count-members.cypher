MATCH (:Region)-[m:IN_SET]->(s:StateSet {id: $id})
RETURN count(m) AS members
