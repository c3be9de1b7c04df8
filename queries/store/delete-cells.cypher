// TABLE stands for the label of the cells.
MATCH (c:TABLE) WHERE c.id >= $low AND c.id < $high
DETACH DELETE c
