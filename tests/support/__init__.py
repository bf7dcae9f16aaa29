"""What tests share: a daemon to start, a client, a reactor and the backend contract."""
