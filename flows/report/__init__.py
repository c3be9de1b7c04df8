"""What a run shows: its findings in words, the HTML report, and figures for papers."""
