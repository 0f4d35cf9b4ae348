"""What columns and labels mean. Plain Python, which every layer may use."""
