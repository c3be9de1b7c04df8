MATCH (n:Atlas {id: $atlas}) DETACH DELETE n
