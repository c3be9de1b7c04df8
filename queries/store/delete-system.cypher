MATCH (n:Finding) WHERE n.system = $system AND n.atlas = $atlas DETACH DELETE n;
MATCH (n:FixedPoint) WHERE n.system = $system AND n.atlas = $atlas DETACH DELETE n;
MATCH (n:StudyRun) WHERE n.system = $system AND n.atlas = $atlas DETACH DELETE n;
MATCH (n:System {id: $system}) WHERE n.atlas = $atlas DETACH DELETE n;
