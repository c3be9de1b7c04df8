MATCH (c:Cell) WHERE c.id >= $low AND c.id < $high
RETURN c.id AS id, c.fate AS fate
