"""Reading meters: what each kind sends, turned into power and currents."""
