"""Running a method under the benchmark's protocol, and the built-in methods."""
