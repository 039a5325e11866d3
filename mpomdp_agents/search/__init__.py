"""The compiled tree searches, and the parts that they share."""
