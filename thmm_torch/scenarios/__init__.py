"""Made-up studies with a known answer."""
