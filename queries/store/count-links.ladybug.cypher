// TABLE stands for the type of some edges.
MATCH ()-[e:TABLE]->() RETURN count(*) AS rows
