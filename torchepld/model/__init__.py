"""What the user describes: sites, terms, the bath, and the protocol of a run."""
