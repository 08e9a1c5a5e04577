"""What makes a shape fit to be made: least sizes, and the rules of a process."""
