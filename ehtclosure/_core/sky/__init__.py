"""The sky: pixel images, their transform, regularised imaging and simulated sources."""
