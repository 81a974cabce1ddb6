"""The analyses of answers, pairs, trains and rhythms, and tests of contrasts. Each gives a table."""
