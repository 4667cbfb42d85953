"""Reading observations and settings, and writing results whole or not at all."""
