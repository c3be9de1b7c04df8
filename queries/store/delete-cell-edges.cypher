// TABLE stands for the label of the cells, and KIND for the type of the edges.
MATCH (c:TABLE)-[e:KIND]->() WHERE c.id >= $low AND c.id < $high
DELETE e
