"""Layout and drawing, for files and the page."""
