// TABLE stands for a label or a type, and OPTIONS for the ends of a type that has several.
COPY TABLE FROM $rows (OPTIONS)
