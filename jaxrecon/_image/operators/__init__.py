"""Linear maps from pixels to samples, in any dimension, and ways to compose them."""
