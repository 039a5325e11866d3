"""The `.pomdp` and `.dpomdp` formats, and the exact tables behind them."""
