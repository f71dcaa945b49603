"""From sensor readings back to states and parameters."""
