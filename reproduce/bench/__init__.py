"""A bench for the judge: trained runs, other policies, and the true return of each."""
