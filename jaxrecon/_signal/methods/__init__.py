"""The fixed methods. `base` says what a method is, and `published` is the paper's algorithm."""
