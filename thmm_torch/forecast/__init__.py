"""What a plan would change: planned sources, and the fitted animals held on their tracks or set moving."""
