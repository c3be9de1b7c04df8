MATCH (r:Region)-[:ADJACENT]->(:Region) WHERE r.atlas = $atlas
RETURN count(*) AS edges
