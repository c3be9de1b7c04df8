// By a scan, without the index.
MATCH (n:TABLE) WHERE list_contains($ids, n.id)
RETURN n.id AS id
