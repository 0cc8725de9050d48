"""The matrices as the coordinator holds them. The write path and the read path both use this."""
