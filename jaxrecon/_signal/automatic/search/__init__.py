"""Find the places where a signal is not smooth. Start with `nodes.py`, and then `rounds.py`."""
