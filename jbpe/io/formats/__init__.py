"""One reader a format. Each gives a table, or named arrays; libraries load only when needed."""
