"""Points, results and their identities, as rows and as columns."""
