// TABLE stands for the name of a table.
MATCH (n:TABLE) WHERE offset(id(n)) >= $low AND offset(id(n)) < $high
RETURN n.*
