// The last one that the schema creates.
SHOW INDEXES YIELD name, state WHERE name = 'polymarch_region_atlas' AND state = 'ONLINE' RETURN name
