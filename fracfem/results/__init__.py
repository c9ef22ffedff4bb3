"""Solutions, files and pictures."""
