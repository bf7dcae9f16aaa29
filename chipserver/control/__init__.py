"""The System Control protocol: its messages, connections, result files and INIT files."""
