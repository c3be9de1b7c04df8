// The regions that a set meets, by the step at which it first met them.
// $set: text = roa-0, a set's name
MATCH (r:Region)-[m:IN_SET]->(s:StateSet) WHERE s.id IN $sets AND s.name = $set
RETURN m.step AS step, r.id AS id, m.whole AS whole
ORDER BY step, id
