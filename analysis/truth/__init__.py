"""What an estimate is measured against."""
