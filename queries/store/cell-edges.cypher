// TABLE stands for the label of the cells.
MATCH (c:TABLE)-[e:MAPS_TO]->(n:TABLE) WHERE c.id >= $low AND c.id < $high
RETURN c.id AS source, n.id AS target, e.steps AS steps
