"""The studies that reproduce figures of the SQUIC papers. docs/papers.md has the outcomes."""
