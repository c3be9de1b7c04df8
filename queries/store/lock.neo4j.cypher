// Never committed: the lock lasts as long as the transaction, and so no longer than the process.
MERGE (:AtlasLock {id: $atlas})
