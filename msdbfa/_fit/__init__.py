"""The fitting loop. Every fit goes through ``driver.fit``."""
