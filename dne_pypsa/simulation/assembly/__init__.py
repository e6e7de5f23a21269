"""What was decided and operated, as the results that users get."""
