"""What every planner does with the model: stepping it, within a budget."""
