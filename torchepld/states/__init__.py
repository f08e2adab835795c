"""States to start from: given, random, thermal or of lowest energy."""
