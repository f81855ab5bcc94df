"""People's own files and arrays, read as samples."""
