CREATE NODE TABLE Atlas(
  id STRING PRIMARY KEY, name STRING, network_sha256 STRING, inputs INT64, outputs INT64, complete BOOLEAN,
  format_version INT64, created STRING, regions INT64, edges INT64, volume DOUBLE);
// Lists load ten times slower than bytes, so the long ones are little-endian float64 in a BLOB.
CREATE NODE TABLE Region(
  id STRING PRIMARY KEY, atlas STRING, pattern STRING, normals BLOB, offsets BLOB, matrix BLOB, shift BLOB,
  center DOUBLE[], volume DOUBLE, box_volume DOUBLE, facets INT64, degree INT64, determinant DOUBLE,
  spectral_radius DOUBLE, on_boundary BOOLEAN, action INT64);
CREATE NODE TABLE RegionBlock(
  id STRING PRIMARY KEY, atlas STRING, count INT64, regions STRING[], lower DOUBLE[], upper DOUBLE[],
  image_lower DOUBLE[], image_upper DOUBLE[], terms DOUBLE[], volume DOUBLE, may_be_fixed STRING[], signs INT64[]);
CREATE NODE TABLE FixedPoint(
  id STRING PRIMARY KEY, atlas STRING, number INT64, point DOUBLE[], stability STRING, spectral_radius DOUBLE,
  reason STRING, dimension INT64, system STRING);
CREATE NODE TABLE StateSet(
  id STRING PRIMARY KEY, atlas STRING, name STRING, kind STRING, volume DOUBLE, polyhedra INT64, recipe STRING,
  summary STRING, side STRING, system STRING);
CREATE NODE TABLE Finding(
  id STRING PRIMARY KEY, atlas STRING, name STRING, verdict STRING, reason STRING, recipe STRING, summary STRING,
  system STRING);
CREATE NODE TABLE StudyRun(
  id STRING PRIMARY KEY, atlas STRING, study STRING, finished STRING, summary STRING, system STRING);
CREATE NODE TABLE System(
  id STRING PRIMARY KEY, atlas STRING, name STRING, states STRING[], loop STRING, format_version INT64, created STRING);
CREATE NODE TABLE Cell(
  id STRING PRIMARY KEY, system STRING, owner STRING, lower DOUBLE[], upper DOUBLE[], volume DOUBLE, fate STRING,
  steps INT64, part STRING, part_volume DOUBLE, component INT64, cause STRING);
CREATE NODE TABLE Parallelotope(
  id STRING PRIMARY KEY, system STRING, owner STRING, lower DOUBLE[], upper DOUBLE[], volume DOUBLE);
CREATE REL TABLE ADJACENT(FROM Region TO Region, layer INT64, neuron INT64);
CREATE REL TABLE MAPS_TO(FROM Region TO Region, FROM Cell TO Cell, FROM Parallelotope TO Parallelotope, steps INT64);
CREATE REL TABLE MEETS(FROM Cell TO Region);
CREATE REL TABLE LIES_IN(FROM FixedPoint TO Region);
CREATE REL TABLE IN_SET(FROM Region TO StateSet, step INT64, whole BOOLEAN);
CREATE REL TABLE ABOUT(FROM Finding TO Atlas);
CREATE REL TABLE USES(FROM System TO Atlas);
