// Fails once the transaction that holds a lock has ended.
RETURN 1
