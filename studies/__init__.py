"""Published case studies and benchmarks, built from the parts that users run."""
