"""The caller's input, checked and moved to the unit domain."""
