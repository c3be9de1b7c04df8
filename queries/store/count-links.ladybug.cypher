// TABLE stands for a name from graphstore.tables.
MATCH ()-[e:TABLE]->() RETURN count(*) AS rows
