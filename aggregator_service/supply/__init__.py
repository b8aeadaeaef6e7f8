"""What there is to share: the cap in force, less what the meters read."""
