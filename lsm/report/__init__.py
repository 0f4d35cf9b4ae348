"""What a run leaves behind: the summary, the tables and the page."""
