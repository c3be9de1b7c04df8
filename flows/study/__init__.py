"""The study file: its keys, its sets, and the network and domain that it describes."""
