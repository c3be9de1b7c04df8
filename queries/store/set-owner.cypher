// Results of formats 1 and 2 get their system. A finding comes after its fixed points, which are found through it.
MATCH (n:StateSet) WHERE n.atlas = $atlas AND n.id IN $ids SET n.system = $system;
MATCH (n:FixedPoint) WHERE n.atlas = $atlas AND n.id IN $ids SET n.system = $system;
MATCH (n:Finding) WHERE n.atlas = $atlas AND n.id IN $ids SET n.system = $system;
MATCH (n:StudyRun) WHERE n.atlas = $atlas AND n.id IN $ids SET n.system = $system;
