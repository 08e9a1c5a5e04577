"""What a replay needs of the private parts of Firedrake and pyadjoint 2026.10."""
