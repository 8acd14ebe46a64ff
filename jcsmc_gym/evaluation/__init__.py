"""Playing any policy on seeded slots, and the statistics of what it did."""
