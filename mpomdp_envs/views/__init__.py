"""Any model as a PettingZoo or Gymnasium environment."""
