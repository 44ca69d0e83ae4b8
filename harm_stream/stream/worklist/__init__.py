"""A daily index of one worker's patients, for its share of a worklist and its counts of cases, and its upkeep."""
