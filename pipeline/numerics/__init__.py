"""Arrays, tolerances, time limits and the kernel cache. Nothing here knows geometry."""
