"""What each kind of set claims, how that is said in words, and which simulations could contradict it."""
