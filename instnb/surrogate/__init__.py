"""The same orbits and kinks with few expensive calculations, on a surface fitted along them.

1. `fit`: the one function that chooses nodes, and the value that it returns.
   `refinement` is its loop.
2. `surface`: the potential through those nodes, with its `coordinates` and its `kernel`.
3. `nodes`: calculating them, with Hessians by one-sided `differences` where that is safe.
4. `checking`: measuring a surface's error along a path. `holdout` does it without a calculator.
5. `planning`: where the next Hessians lower that error most.
6. `solver`: instantons from a fit, for the rates. `direct` gives them the calculator's own values.
"""
