"""What all results share: how they are described, saved, guarded, loaded and reported."""
