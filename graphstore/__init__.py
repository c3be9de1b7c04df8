"""One store interface, on Neo4j and on the embedded Ladybug; the local servers; the exports."""
