MATCH (r:Region {id: $region})-[m:IN_SET]->(s:StateSet)
RETURN s.name AS name, m.whole AS whole
