"""The papers' studies, the case studies and the benchmarks."""
