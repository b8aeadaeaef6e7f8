"""What there is to share: the cap in force and the fuses, less what the meters read."""
