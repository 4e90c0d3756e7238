"""The entry points. Each checks its arguments, runs one compiled core and reports its status."""
