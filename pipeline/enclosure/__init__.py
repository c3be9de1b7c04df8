"""Sets that provably hold all trajectories: affine forms, the Taylor step, flowpipes and pavings."""
