"""The penalties, and the search for the adaptive one."""
