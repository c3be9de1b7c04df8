MATCH (r:StudyRun) WHERE r.study = $study
RETURN r.finished AS finished, r.summary AS summary
ORDER BY finished
