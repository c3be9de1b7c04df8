// The regions that have states which leave the domain in one step, and whether all do. It needs [transitions].
MATCH (r:Region)-[m:IN_SET]->(s:StateSet) WHERE s.id IN $sets AND s.name = 'leaving'
RETURN r.id AS id, m.whole AS whole
ORDER BY id
