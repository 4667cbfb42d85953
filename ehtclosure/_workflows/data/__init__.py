"""From loaded bands to the rows that a command fits."""
