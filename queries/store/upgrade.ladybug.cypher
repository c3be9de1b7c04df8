// From the tables of formats 1 and 2. Each statement may be repeated, and the last one shows that all are done.
ALTER TABLE StateSet ADD IF NOT EXISTS side STRING;
ALTER TABLE StateSet ADD IF NOT EXISTS system STRING;
ALTER TABLE FixedPoint ADD IF NOT EXISTS system STRING;
ALTER TABLE Finding ADD IF NOT EXISTS system STRING;
ALTER TABLE StudyRun ADD IF NOT EXISTS system STRING;
CREATE NODE TABLE IF NOT EXISTS System(
  id STRING PRIMARY KEY, atlas STRING, name STRING, states STRING[], loop STRING, format_version INT64, created STRING);
CREATE REL TABLE IF NOT EXISTS USES(FROM System TO Atlas);
