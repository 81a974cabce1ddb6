"""What people see. A view shows what it is given, and decides nothing."""
