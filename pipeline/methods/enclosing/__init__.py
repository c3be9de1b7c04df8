"""The method for any continuous loop: cells of the domain are carried forward as enclosures."""
