"""From a result to a paper: restored maps, ridge lines, stacks, tables and figures."""
