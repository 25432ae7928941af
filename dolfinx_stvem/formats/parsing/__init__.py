"""Text, numbers and XML from files, with errors that name the line."""
