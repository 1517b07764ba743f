"""Terms and data become blocks of columns and penalties, frozen so that they also serve prediction."""
