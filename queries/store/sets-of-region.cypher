MATCH (r:Region {id: $region})-[m:IN_SET]->(s:StateSet)
RETURN s.id AS id, m.whole AS whole
