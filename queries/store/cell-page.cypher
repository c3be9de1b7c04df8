// TABLE stands for the label of the cells.
MATCH (c:TABLE) WHERE c.id >= $low AND c.id < $high
RETURN c.id AS id, c.lower AS lower, c.upper AS upper
