// TABLE stands for a name from graphstore.tables.
MATCH (n:TABLE) RETURN count(*) AS rows
