// The verdict of each check, with its reason.
MATCH (f:Finding) WHERE f.id IN $findings AND f.name STARTS WITH 'check-'
RETURN f.name AS name, f.verdict AS verdict, f.reason AS reason ORDER BY name
