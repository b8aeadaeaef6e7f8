"""The power available to a site's devices: the cap in force and the fuses, less the other load that meters show."""
