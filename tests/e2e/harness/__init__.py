"""What the end-to-end tests are built from: real processes, origins, clients and certificates."""
