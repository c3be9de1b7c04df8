// TABLE stands for the label of the cells, and KIND for the type of the edges.
MATCH (c:TABLE)-[:KIND]->() WHERE c.id >= $low AND c.id < $high
RETURN count(*) AS rows
