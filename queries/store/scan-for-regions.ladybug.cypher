// By a scan, without the index.
MATCH (r:Region) WHERE list_contains($ids, r.id)
RETURN r.id AS id
