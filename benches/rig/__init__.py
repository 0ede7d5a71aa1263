"""What surrounds a gateway while it is measured. All of it stays on loopback and ptys."""
