"""The one list of stages that `verify`, `check` and `inspect` run."""
