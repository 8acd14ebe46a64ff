"""What a comparison found, and the forms that it is shown and stored in."""
