MATCH (r:StudyRun) WHERE r.atlas = $atlas
RETURN r.id AS id, r.study AS study, r.finished AS finished, r.summary AS summary, r.system AS system
ORDER BY finished, id
