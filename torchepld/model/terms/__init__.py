"""The kinds of term. Each is a public class that knows how to add itself to the energy."""
