// The default of 30 hops would cut paths short without a word.
CALL var_length_extend_max_depth = 30000;
BEGIN TRANSACTION READ ONLY;
