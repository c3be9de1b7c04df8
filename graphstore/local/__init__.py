"""The Neo4j and Prefect servers that `polymarch up` runs on this machine."""
