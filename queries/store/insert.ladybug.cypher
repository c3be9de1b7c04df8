// TABLE stands for a name from graphstore.tables.
COPY TABLE FROM $rows
