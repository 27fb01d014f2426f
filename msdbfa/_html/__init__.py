"""The HTML page that ``msdbfa.report`` writes."""
