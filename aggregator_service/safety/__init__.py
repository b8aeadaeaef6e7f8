"""Where the cap is guarded, apart from any policy: the ledger, the grants that pass it, and its stored holds."""
