"""Text, times, OIDs and atomic writes."""
