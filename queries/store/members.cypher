MATCH (r:Region)-[m:IN_SET]->(s:StateSet {id: $id})
RETURN r.id AS id, m.step AS step, m.whole AS whole
