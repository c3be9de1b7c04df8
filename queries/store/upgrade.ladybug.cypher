// From the tables of formats 1 and 2. Each statement may be repeated, and the last one shows that all are done.
ALTER TABLE Region ADD IF NOT EXISTS action INT64;
ALTER TABLE StateSet ADD IF NOT EXISTS side STRING;
ALTER TABLE StateSet ADD IF NOT EXISTS system STRING;
ALTER TABLE FixedPoint ADD IF NOT EXISTS system STRING;
ALTER TABLE Finding ADD IF NOT EXISTS system STRING;
ALTER TABLE StudyRun ADD IF NOT EXISTS system STRING;
CREATE NODE TABLE IF NOT EXISTS System(
  id STRING PRIMARY KEY, atlas STRING, name STRING, states STRING[], loop STRING, format_version INT64, created STRING);
CREATE NODE TABLE IF NOT EXISTS RegionBlock(
  id STRING PRIMARY KEY, atlas STRING, count INT64, regions STRING[], lower DOUBLE[], upper DOUBLE[],
  image_lower DOUBLE[], image_upper DOUBLE[], terms DOUBLE[], volume DOUBLE, may_be_fixed STRING[], signs INT64[]);
CREATE NODE TABLE IF NOT EXISTS Cell(
  id STRING PRIMARY KEY, system STRING, owner STRING, lower DOUBLE[], upper DOUBLE[], volume DOUBLE, fate STRING,
  steps INT64, part STRING, part_volume DOUBLE, component INT64, cause STRING);
CREATE NODE TABLE IF NOT EXISTS Parallelotope(
  id STRING PRIMARY KEY, system STRING, owner STRING, lower DOUBLE[], upper DOUBLE[], volume DOUBLE);
ALTER TABLE MAPS_TO ADD IF NOT EXISTS steps INT64 DEFAULT 1;
ALTER TABLE MAPS_TO ADD IF NOT EXISTS FROM Cell TO Cell;
ALTER TABLE MAPS_TO ADD IF NOT EXISTS FROM Parallelotope TO Parallelotope;
CREATE REL TABLE IF NOT EXISTS MEETS(FROM Cell TO Region);
CREATE REL TABLE IF NOT EXISTS USES(FROM System TO Atlas);
