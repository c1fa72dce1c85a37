"""jbpe beside its peers, on the same work in one run. docs/performance.md has the results."""
