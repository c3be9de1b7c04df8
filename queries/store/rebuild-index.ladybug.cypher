// Ladybug does not roll the drop back if the rest fails, so the index may be gone already.
BEGIN TRANSACTION;
DROP INDEX IF EXISTS TABLE._PK;
CREATE HASH INDEX _PK FOR (r:TABLE) ON (r.id);
COMMIT
