"""Small tools that know nothing of signals or methods. Importing this folder does not import JAX."""
