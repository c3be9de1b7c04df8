// The regions on a cycle of MAPS_TO edges: recurrent behaviour can be nowhere else. It needs [transitions].
MATCH (r:Region)-[:IN_SET]->(s:StateSet) WHERE s.id IN $sets AND s.name = 'recurrent'
RETURN r.id AS id, r.center AS center
ORDER BY id
