"""The parts of a posterior, each with its hooks for every stage of a run."""
