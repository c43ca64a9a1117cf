"""Many problems on one engine, for `ocp.sweep` and the `ocp sweep` command."""
