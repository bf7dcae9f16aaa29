"""What happens between a command and its outcome."""
