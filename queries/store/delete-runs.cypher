MATCH (n:StudyRun) WHERE n.atlas = $atlas DETACH DELETE n
