"""One file for each question that an atlas answers."""
