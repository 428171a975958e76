"""Export and import limits for each site, which hold for any use of them."""
