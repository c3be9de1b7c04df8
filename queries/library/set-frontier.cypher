// The regions where a set ends: those that it fills in part, and those next to a region that it misses.
// $set: text = roa-0, a set's name
MATCH (r:Region)-[m:IN_SET]->(s:StateSet) WHERE s.id IN $sets AND s.name = $set
OPTIONAL MATCH (r)-[:ADJACENT]-(n:Region)-[:IN_SET]->(s)
WITH r.id AS id, m.whole AS whole, r.degree AS degree, count(n) AS inside
WHERE NOT whole OR inside < degree
RETURN id, whole, degree - inside AS neighbors_outside
ORDER BY id
