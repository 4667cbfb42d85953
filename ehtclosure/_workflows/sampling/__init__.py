"""From files to a posterior: scouting, chains, and what is written."""
