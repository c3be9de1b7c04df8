// What each analysis has found, beside its sets, as JSON.
MATCH (f:Finding) WHERE f.id IN $findings
RETURN f.name AS name, f.verdict AS verdict, f.summary AS summary ORDER BY name
