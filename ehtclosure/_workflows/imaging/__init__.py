"""The quick look: one regularised image by each method."""
